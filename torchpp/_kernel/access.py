"""When the kernel may read a tensor's memory."""

import torch
from torch import Tensor, nn

from torchpp import _kernel

_MOST_SCANNED = 2**13
"""Beyond this many entries, the fixed cost of a PyTorch call no longer matters."""


def is_available() -> bool:
    """A tracer or a mode may stand in for tensors or for a device, and would not see what the kernel does."""
    return _kernel.enabled and not (
        torch.compiler.is_compiling()
        or torch._C._is_torch_function_mode_enabled()
        or torch._C._len_torch_dispatch_stack()
    )


def is_ordinary(tensor: Tensor) -> bool:
    """Whether it is on the CPU, and no subclass or transform has its own view of the values."""
    return (
        type(tensor) in (Tensor, nn.Parameter)
        and tensor.is_cpu
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    )


def is_readable(tensor: Tensor, rank: int) -> bool:
    """Whether an ordinary, dense tensor is contiguous, or is one table of `rank` 2 whose rows are."""
    in_rows = tensor.is_contiguous() or (rank == tensor.ndim == 2 and tensor.stride(1) == 1)
    # A lazy negation or a lazy zero has other numbers in memory, or none.
    return in_rows and not tensor.is_neg() and tensor.data_ptr() != 0


def row_stride(tables: Tensor) -> int:
    """Of readable tables. Torch leaves the stride of a dimension of length 1 arbitrary."""
    return tables.shape[-1] if tables.is_contiguous() else tables.stride(0)


def is_surely_finite(tables: Tensor) -> bool:
    """A quick test of small dense payoffs that are not empty. False tells nothing."""
    single = tables.dtype == torch.float32
    if not (is_available() and is_ordinary(tables) and (single or tables.dtype == torch.float64)):
        return False
    count, columns = tables.numel(), tables.shape[-1]
    if count > _MOST_SCANNED or not is_readable(tables, 2):
        return False
    return _kernel._dense.all_finite(tables.data_ptr(), count // columns, columns, row_stride(tables), single)
