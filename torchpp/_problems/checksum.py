"""A checksum of payoffs that is the same on any device, dense or sparse, whole or summed over parts.

Checkpoints store it, so it must never change.
"""

import torch
from torch import Tensor

_STRIP = 2**16
_ODD = 0x2545F4914F6CDD1D


def checksum(payoffs: Tensor, first: int = 0) -> Tensor:
    """One int64 that wraps around. For some rows of a matrix, `first` is the place of their first entry."""
    payoffs = payoffs.detach()
    if payoffs.is_sparse:
        payoffs = payoffs.coalesce()
        rows, columns = payoffs.indices()
        return _mix(payoffs.values(), first + rows * payoffs.shape[1] + columns)
    total = torch.zeros((), dtype=torch.int64, device=payoffs.device)
    for strip in payoffs.split(max(1, _STRIP // payoffs[0].numel())):
        places = torch.arange(first, first := first + strip.numel(), device=strip.device)
        total += _mix(strip.flatten(), places)
    return total


def _mix(values: Tensor, places: Tensor) -> Tensor:
    """Zeros add nothing."""
    values = values + 0.0  # Turns −0 into 0.
    bits = (
        values.view(torch.int64) if values.dtype == torch.float64 else values.float().view(torch.int32).long()
    )
    bits = (bits ^ (bits >> 32)).mul_(2 * places + 1).mul_(_ODD)
    return (bits ^ (bits >> 29)).mul_(_ODD).sum()
