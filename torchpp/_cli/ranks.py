"""`torchpp solve` under torchrun: each rank takes some rows of a .npy file, and rank 0 speaks."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
import torch.distributed as dist

from torchpp._cli.tensors import find_device
from torchpp._cli.terminal import UsageError
from torchpp._files import FileTable, Source
from torchpp._files.formats import check_options
from torchpp._files.npy_rows import matrix_shape
from torchpp._problems.task import Problem
from torchpp._ranks import Ranks
from torchpp.distributed import init_process_group, split_rows


def outline_of(source: Source) -> FileTable:
    """A table with the file's shape, and none of its entries."""
    shape = matrix_shape(source)
    check_options(source, "a file that is split by rows", ())
    return FileTable(np.broadcast_to(np.float64(0), shape))


@contextmanager
def joined(options: Namespace) -> Iterator[tuple[Ranks, torch.device]]:
    device = find_device(options.device, options.dtype)
    if device.type not in ("cpu", "cuda") or device.index is not None:
        raise UsageError(f"--device {options.device}: under torchrun pass cpu, or cuda for one GPU a rank.")
    if device.type == "cuda":
        device = find_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}", options.dtype)
        torch.cuda.set_device(device)
    init_process_group("gloo" if device.type == "cpu" else "nccl")
    try:
        yield Ranks(), device
    finally:
        dist.destroy_process_group()


def place_rows(options: Namespace, device: torch.device) -> Problem:
    dtype = getattr(torch, options.dtype)
    return split_rows(options.file, row_minimizes=options.row_minimizes, dtype=dtype).to(device)
