"""How strongly F responds in each coordinate, from a few products with its Jacobian J."""

import torch
from torch import Tensor

from torchpp._batch import largest, smallest, times
from torchpp.operators._jacobians import OperatorJacobian, random_signs

ALIKE = 30
"""Rows whose sizes are within this factor need no equilibration."""
_MANY_ROWS = 10_000
"""Among so many, some row's estimate is ten times too low by chance."""


class RowSizes:
    """About |J|·weights: exact if J is given as a matrix, and else from products with random signs."""

    def __init__(self, jacobian: OperatorJacobian, matrix: Tensor | None) -> None:
        self._jacobian = jacobian
        self._sizes = None if matrix is None else matrix.abs()
        self._draws = 0

    def __call__(self, weights: Tensor, extra_draws: int = 0) -> Tensor:
        if self._sizes is not None:
            return times(self._sizes, weights)
        # A row's terms may cancel in any one draw, and the more rows there are, the more surely some do.
        count = 2 + extra_draws + (weights.numel() > 100) + (weights.numel() > _MANY_ROWS)
        self._draws += count
        probes = (weights * random_signs(weights, self._draws - draw) for draw in range(count))
        return 1.5 * torch.stack([self._jacobian.times(probe, weights).abs() for probe in probes]).amax(0)

    def stiffness(self, free: Tensor) -> Tensor:
        """The k for which J/√(kᵢkⱼ) has rows of size 1 over the `free` columns. Zero for an empty row.

        For a diagonal J it is the diagonal. For a multiplier, whose diagonal entry is zero, it is about the
        Schur complement.
        """
        rows = self(free)
        by_chance = 10 if self._sizes is None and free.numel() > _MANY_ROWS else 1
        if not (largest(rows * free) > ALIKE * by_chance * least_positive(rows * free)).any():
            return rows
        # One step of Sinkhorn's scaling is exact for a diagonal J and for one of rank 1. Ruiz's steps follow.
        stiffness = self._rescaled(rows, free, 1.0)
        for _ in range(1 if self._sizes is None else 4):
            stiffness = stiffness.sqrt() * self._rescaled(stiffness, free, 0.5).sqrt()
        return stiffness

    def _rescaled(self, stiffness: Tensor, free: Tensor, power: float) -> Tensor:
        limits = torch.finfo(stiffness.dtype)
        ratio = (least_positive(stiffness * free) / stiffness).nan_to_num(1.0, 1.0)
        weights = ratio.clamp(limits.tiny**0.5, 1) ** power
        rows = (self(weights * free) / weights).clamp(max=limits.max)
        return rows.where(rows > 0, stiffness)


def filled(stiffness: Tensor, fallback: Tensor) -> Tensor:
    """With the least positive entry for each zero, or `fallback` if there is none."""
    least = least_positive(stiffness)
    return stiffness.where(stiffness > 0, least.where(least < torch.inf, fallback))


def least_positive(values: Tensor) -> Tensor:
    """Infinite if there is none."""
    return smallest(values.where(values > 0, torch.inf))
