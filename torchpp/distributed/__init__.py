"""Spread a solve over the ranks of `torch.distributed`. Each makes the same calls, and gets the answer."""

from torchpp.distributed._batch import solve_batch
from torchpp.distributed._group import init_process_group
from torchpp.distributed._rows import split_rows
from torchpp.distributed._sum import split_sum

__all__ = ["init_process_group", "solve_batch", "split_rows", "split_sum"]
