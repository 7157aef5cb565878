"""Linear constraints as tensors, and the projection on a face of them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchpp._batch import times
from torchpp.sets._equations import Equations, unit_rows


def join(tensors: Iterable[Tensor], dim: int) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting the dimensions before it."""
    parts = list(tensors)
    if len({part.shape[:dim] for part in parts}) > 1:
        batch = torch.broadcast_shapes(*(part.shape[:dim] for part in parts))
        parts = [part.expand(*batch, *part.shape[dim:]) for part in parts]
    return torch.cat(parts, dim)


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

    def normalised(self) -> Self:
        rows, limits = unit_rows(self.rows, self.limits)
        return replace(self, rows=rows, limits=limits)

    def loosened(self, margin: Tensor | float) -> Self:
        return replace(self, limits=self.limits + margin)

    def split(self, entries: Tensor) -> tuple[Tensor, ...]:
        m, n = self.rows.shape[-2:]
        return entries.split_with_sizes((m, n, n), -1)

    def all_limits(self) -> Tensor:
        return join((self.limits, -self.lower, self.upper), -1)

    def all_equal(self) -> Tensor:
        """The equations, and the lower bounds that equal their upper bounds."""
        pinned = self.lower == self.upper
        return join((self.equal, pinned, torch.zeros_like(pinned)), -1)

    def apply(self, x: Tensor) -> Tensor:
        """The products of x with the constraints' outward normals."""
        return torch.cat((times(self.rows, x), -x, x), -1)

    def combine(self, weights: Tensor) -> Tensor:
        """The weighted sum of the constraints' outward normals."""
        on_rows, on_lower, on_upper = self.split(weights)
        return times(self.rows.mT, on_rows) - on_lower + on_upper


class ActiveFace:
    """The affine set on which the `active` constraints hold with equality.

    An active bound fixes its coordinate, so that only the rows are factorised.
    """

    def __init__(self, constraints: Constraints, active: Tensor, eps: float) -> None:
        held, at_lower, at_upper = constraints.split(active)
        self._active = active
        self._fixed = at_lower | at_upper
        self._values = constraints.lower.where(at_lower, constraints.upper.where(at_upper, 0))
        self._rows = constraints.rows.where(held.unsqueeze(-1), 0)
        limits = constraints.limits.where(held, 0) - times(self._rows, self._values)
        self._equations = Equations(self._rows.masked_fill(self._fixed.unsqueeze(-2), 0), limits, eps)

    def project(self, z: Tensor) -> Tensor:
        free = self._equations.project(z.masked_fill(self._fixed, 0))
        return self._values.where(self._fixed, free)

    def decompose(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Write `vector` as weights on the active normals, plus a remainder along the face."""
        weights = self._equations.weights(vector.masked_fill(self._fixed, 0))
        rest = vector - times(self._rows.mT, weights)
        return torch.cat((weights, -rest, rest), -1).where(self._active, 0), rest.masked_fill(self._fixed, 0)
