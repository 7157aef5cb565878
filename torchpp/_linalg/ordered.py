"""Sums and ranks along the last dimension that CUDA also allows under `use_deterministic_algorithms`."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def must_be_ordered(like: Tensor) -> bool:
    """Whether kernels that add in any order, or break ties in any way, are forbidden here."""
    return torch.are_deterministic_algorithms_enabled() and not like.is_cpu


def running_sum(z: Tensor) -> Tensor:
    """`cumsum`, or where that is forbidden the scan of Hillis and Steele (1986)."""
    if not must_be_ordered(z):
        return z.cumsum(-1)
    for level in range((z.shape[-1] - 1).bit_length()):
        z = z + pad(z[..., : -(2**level)], (2**level, 0))
    return z


def kth_smallest(z: Tensor, k: int) -> Tensor:
    """Counted from 1, and with the dimension kept. `kthvalue` is forbidden for the sake of its indices."""
    return z.kthvalue(k, -1, True).values if z.is_cpu else z.sort(-1).values[..., k - 1 : k]
