"""Linear constraints as tensors, and the projection on a face of them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchpp.sets._polar import polar


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def join(tensors: Iterable[Tensor], dim: int) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting the dimensions before it."""
    parts = list(tensors)
    if len({part.shape[:dim] for part in parts}) > 1:
        batch = torch.broadcast_shapes(*(part.shape[:dim] for part in parts))
        parts = [part.expand(*batch, *part.shape[dim:]) for part in parts]
    return torch.cat(parts, dim)


def precision(tensors: Iterable[Tensor]) -> float:
    """The relative rounding in the coarsest of `tensors`. Half precision counts as float32."""
    exact = all(tensor.dtype == torch.float64 for tensor in tensors)
    return torch.finfo(torch.float64 if exact else torch.float32).eps


def unit_rows(rows: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
    """The same constraints with rows of length 1 or 0, so that one tolerance fits all."""
    length = polar(rows.detach())[0]
    length = length.masked_fill(length == 0, 1)
    return rows / length, limits / length.squeeze(-1)


def rank_tolerance(rows: Tensor, eps: float) -> float:
    """The singular value below which unit rows, known to within `eps`, count as dependent."""
    m, n = rows.shape[-2:]
    return math.sqrt(m) * max(2 * eps, 8 * math.sqrt(n) * torch.finfo(rows.dtype).eps)


def onto_equations(z: Tensor, rows: Tensor, inverse: Tensor, limits: Tensor) -> Tensor:
    """The nearest x with rows·x = limits, given the pseudo-inverse of `rows`."""
    x = z - times(inverse, times(rows, z) - limits)
    # The second pass removes the residual that a distant z or ill-conditioned rows leave.
    return x - times(inverse, times(rows, x) - limits)


@dataclass(frozen=True)
class Constraints:
    """rows·x ≤ limits, with equality where `equal`, and lower ≤ x ≤ upper.

    A vector with an entry for each constraint lists the m rows, the n lower bounds and the n upper bounds.
    """

    rows: Tensor  # (..., m, n)
    limits: Tensor  # (..., m)
    equal: Tensor  # (m,)
    lower: Tensor  # (..., n)
    upper: Tensor  # (..., n)

    @classmethod
    def of_bounds(cls, lower: Tensor, upper: Tensor, n: int) -> Self:
        zeros = lower.new_zeros(n)
        return cls(zeros.new_zeros(0, n), zeros[:0], zeros[:0].bool(), lower + zeros, upper + zeros)

    @classmethod
    def of_rows(cls, rows: Tensor, limits: Tensor, *, equal: bool) -> Self:
        m, n = rows.shape[-2:]
        far = rows.new_full((n,), math.inf)
        return cls(rows, limits + rows.new_zeros(m), rows.new_full((m,), equal, dtype=torch.bool), -far, far)

    def __and__(self, other: Self) -> Self:
        return type(self)(
            join((self.rows, other.rows), -2),
            join((self.limits, other.limits), -1),
            torch.cat((self.equal, other.equal)),
            # Unlike maximum, this does not halve the derivative at a tie.
            self.lower.where(self.lower >= other.lower, other.lower),
            self.upper.where(self.upper <= other.upper, other.upper),
        )

    def padded(self, before: int, after: int) -> Self:
        """The same constraints on a block of a longer vector."""
        pad = torch.nn.functional.pad
        return replace(
            self,
            rows=pad(self.rows, (before, after)),
            lower=pad(self.lower, (before, after), value=-math.inf),
            upper=pad(self.upper, (before, after), value=math.inf),
        )

    def normalised(self) -> Self:
        rows, limits = unit_rows(self.rows, self.limits)
        return replace(self, rows=rows, limits=limits)

    def split(self, entries: Tensor) -> tuple[Tensor, ...]:
        m, n = self.rows.shape[-2:]
        return entries.split_with_sizes((m, n, n), -1)

    def combine(self, weights: Tensor) -> Tensor:
        """The weighted sum of the constraints' outward normals."""
        on_rows, on_lower, on_upper = self.split(weights)
        return times(self.rows.mT, on_rows) - on_lower + on_upper


class Face:
    """The affine set on which the `active` constraints hold with equality.

    An active bound fixes its coordinate, so that only the rows are factorised.
    """

    def __init__(self, constraints: Constraints, active: Tensor, eps: float) -> None:
        held, at_lower, at_upper = constraints.split(active)
        self._active = active
        self._fixed = at_lower | at_upper
        self._values = constraints.lower.where(at_lower, constraints.upper.where(at_upper, 0))
        self._rows = constraints.rows.where(held.unsqueeze(-1), 0)
        self._limits = constraints.limits.where(held, 0) - times(self._rows, self._values)
        self._free_rows = self._rows.masked_fill(self._fixed.unsqueeze(-2), 0)
        self._inverse = torch.linalg.pinv(self._free_rows, atol=rank_tolerance(self._rows, eps), rtol=0.0)

    def project(self, z: Tensor) -> Tensor:
        free = onto_equations(z.masked_fill(self._fixed, 0), self._free_rows, self._inverse, self._limits)
        return self._values.where(self._fixed, free)

    def decompose(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Write `vector` as weights on the active normals, plus a remainder along the face."""
        weights = times(self._inverse.mT, vector.masked_fill(self._fixed, 0))
        rest = vector - times(self._rows.mT, weights)
        repair = times(self._inverse.mT, rest.masked_fill(self._fixed, 0))
        weights, rest = weights + repair, rest - times(self._rows.mT, repair)
        return torch.cat((weights, -rest, rest), -1).where(self._active, 0), rest.masked_fill(self._fixed, 0)
