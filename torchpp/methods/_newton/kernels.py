"""Cheaper forms of two batch operations. On a small problem the number of kernels is the cost of a step."""

import torch
from torch import Tensor

from torchpp._batch import Record, choose, norm


def length(vector: Tensor) -> Tensor:
    """`norm`, in one kernel where the dtype has range to spare."""
    if vector.dtype == torch.float64:
        return torch.linalg.vector_norm(vector, dim=-1, keepdim=True)
    return norm(vector)


def pick(mask: Tensor, if_true: Record, if_false: Record) -> Record:
    """`choose`. One flag that is already on the host is read, which waits for no device."""
    if mask.is_cpu and mask.numel() == 1:
        return if_true if mask else if_false
    return choose(mask, if_true, if_false)
