"""Proofs that there is no solution, by Farkas's lemma, and the words for contradictory constraints."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, largest
from torchpp._complementarity.program import EPS, Model, Program

_CANCELLED = 1e-9
"""A sum that is this share of its terms counts as zero."""
_NEGLIGIBLE = 1e-7
"""Of the largest weight in a proof."""


class Ray(NamedTuple):
    direction: Tensor
    holds: Tensor
    margin: Tensor
    """How far below zero ⟨direction, Φ(w)⟩ stays on the box. A solution would make it at least zero."""
    pressure: Tensor
    """Mᵀ·direction, which shows the bounds that take part."""


def as_ray(program: Program, model: Model, direction: Tensor, reach: Tensor) -> Ray:
    """A ray in the multipliers alone shows that the constraints contradict each other.

    `reach` is the size of the points that matter.
    """
    lower, upper = program.lower, program.upper
    direction = direction.where(torch.where(direction > 0, upper, lower).isinf(), 0.0)
    sizes = (direction / reach).abs_()
    direction = (direction / largest(sizes)).masked_fill_(sizes <= _NEGLIGIBLE * largest(sizes), 0)
    pressure = model.kkt.times(direction, transposed=True)
    cancelled = pressure.abs() <= _CANCELLED * model.kkt.absolute_times(direction.abs())
    leak, pressure = dot(pressure.abs() * cancelled, reach), pressure.masked_fill_(cancelled, 0)
    worst = torch.where(pressure > 0, upper, lower).masked_fill(pressure == 0, 0)
    margin = -dot(pressure, worst) - dot(direction, model.offset)
    terms = dot(pressure.abs(), worst.abs()) + dot(direction.abs(), model.offset.abs())
    return Ray(direction, margin > max(64 * EPS, program.tolerance) * terms + 10 * leak, margin, pressure)


class ConflictError(ValueError):
    """The constraints contradict each other. The masks are those of the first such batch element."""

    def __init__(self, empty: Tensor, kinds: dict[str, Tensor], mismatch: float) -> None:
        super().__init__()
        self.empty, self.kinds, self.mismatch = empty, kinds, mismatch

    @classmethod
    def of_ray(cls, program: Program, model: Model, conflict: Tensor, reach: Tensor) -> "ConflictError":
        ray, n, feasible = as_ray(program, model, conflict, reach), program.n, program.feasible
        # Rows with a small weight may be no part of the contradiction.
        for share in (1e-5, 1e-3, 1e-1):
            sizes = (ray.direction / reach).abs()
            fewer = as_ray(program, model, ray.direction.where(sizes > share * largest(sizes), 0.0), reach)
            ray = choose(fewer.holds, fewer, ray)
        first = int((empty := conflict.any(-1)).nonzero()[0])
        weights, pressure = ray.direction[first, n:], ray.pressure[first, :n]
        linear, curved = (weights != 0).split([len(feasible.equal), feasible.curved_rows])
        kinds = named_rows(linear, feasible.equal, pressure < 0, pressure > 0)
        return cls(
            empty, {"curved constraints": curved, **kinds}, float(ray.margin[first] / weights.abs().amax())
        )

    def explained(self, name: str, batch: torch.Size) -> ValueError:
        listed = {kind: mask.nonzero().flatten().tolist() for kind, mask in self.kinds.items() if mask.any()}
        causes = " and ".join(
            f"{kind} {indices[:8]}" + (f" (of {len(indices):,})" if len(indices) > 8 else "")
            for kind, indices in listed.items()
        )
        index = self.empty.reshape(batch).nonzero()[0].tolist() if self.empty.numel() > 1 else []
        where = f" at index {index[0] if len(index) == 1 else tuple(index)}" if index else ""
        least = "at least " if "curved constraints" in listed else ""
        return ValueError(
            f"{name} is empty{where}: no point satisfies {causes}. "
            f"The mismatch is {least}{self.mismatch:.2g}."
        )


def named_rows(rows: Tensor, equal: Tensor, lower: Tensor, upper: Tensor) -> dict[str, Tensor]:
    return {
        "inequalities": rows[~equal],
        "equations": rows[equal],
        "lower bounds": lower,
        "upper bounds": upper,
    }
