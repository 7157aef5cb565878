"""A convex set as rows and bounds, on a flat batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchpp._linalg.kkt import shared_or_taken
from torchpp._linalg.matrices import Matrix

NO_LIMIT = 1e9
"""People write large numbers for "no limit". Half-way to one is a poor place to start from."""


def between(lower: Tensor, upper: Tensor, zeros: Tensor) -> Tensor:
    """A point well inside the bounds."""
    # Two such numbers of one sign are a real interval.
    below = lower.isfinite() & ((lower > -NO_LIMIT) | (upper <= -NO_LIMIT))
    above = upper.isfinite() & ((upper < NO_LIMIT) | (lower >= NO_LIMIT))
    one_sided = torch.where(below, lower + 1, torch.where(above, upper - 1, zeros))
    return torch.where(below & above, lower / 2 + upper / 2, one_sided)


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """matrix·z ≤ limits, with equality where `equal`; curved(z) ≤ 0; and lower ≤ z ≤ upper.

    A tensor that the batch shares has 1 as its first size. Among the multipliers, the curved rows come last.
    """

    matrix: Matrix
    limits: Tensor
    equal: Tensor
    lower: Tensor
    upper: Tensor
    precision: float
    """The relative rounding in the data."""
    curved: Callable[[Tensor], Tensor] | None = None
    curved_rows: int = 0

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        limits, lower, upper = map(function, (self.limits, self.lower, self.upper))
        return replace(self, matrix=self.matrix.map(function), limits=limits, lower=lower, upper=upper)

    def take(self, index: Tensor) -> Self:
        return self.map(lambda values: shared_or_taken(values, index))

    def excess(self, z: Tensor) -> Tensor:
        """c(z): each row's value less its limit."""
        linear = self.matrix.times(z) - self.limits
        return linear if self.curved is None else torch.cat([linear, self.curved(z)], -1)

    def all_equal(self) -> Tensor:
        return torch.nn.functional.pad(self.equal, (0, self.curved_rows))

    def box(self) -> tuple[Tensor, Tensor]:
        """The bounds on (z, λ). A row that no point within the bounds can change or break has λ = 0."""
        fixed = self.lower >= self.upper
        excess = self.matrix.times(self.lower.where(fixed, 0.0)) - self.limits
        constant = self.matrix.map(torch.abs).times((~fixed).to(excess.dtype)) == 0
        absent = self.limits.isinf() | (constant & (excess.abs().where(self.equal, excess) <= 0))
        absent, batch = torch.nn.functional.pad(absent, (0, self.curved_rows)), len(absent)
        least = self.lower.new_zeros(absent.shape).masked_fill(self.all_equal(), -torch.inf)
        most = torch.full_like(least, torch.inf).masked_fill(absent, 0)
        lower, upper = (
            torch.cat([bound.expand(batch, -1), multiplier.expand(batch, -1)], -1)
            for bound, multiplier in ((self.lower, least), (self.upper.maximum(self.lower), most))
        )
        return lower, upper

    def offsets(self) -> Tensor:
        """The limits, with 0 for an infinite one."""
        return self.limits.nan_to_num(0.0, 0.0, 0.0)
