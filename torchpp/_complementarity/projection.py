"""The projection on a feasible set, and a point strictly inside it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpp._complementarity.face import FactoredFace
from torchpp._complementarity.feasible_set import FeasibleSet
from torchpp._complementarity.path import Interior
from torchpp._complementarity.program import EPS, AffineForce, Program, traced_value
from torchpp._complementarity.search import Ending, Searcher
from torchpp._complementarity.sensitivity import FaceSolve, flat_multipliers
from torchpp._linalg.matrices import SparseMatrix, read_at

_CAUTIOUS = 1.0
"""The share of the gap that a step keeps, so that the point becomes feasible while it is well inside."""
_CLEARANCE = 1e-9
"""A set whose slacks must be a smaller share of their terms counts as having no interior."""
_ON_A_ROW = 1e-12


class Projected(NamedTuple):
    point: Tensor
    multipliers: Tensor
    error: Tensor
    """The backward error, in roundings."""


def _program(feasible: FeasibleSet, z: Tensor) -> Program:
    identity = SparseMatrix.of_diagonal(z.new_ones(1, z.shape[-1]))
    return Program(feasible.map(torch.detach), AffineForce(identity, -z.detach(), EPS, True), z.detach())


def project(feasible: FeasibleSet, z: Tensor, traced: bool) -> Projected:
    """With `traced`, autograd can differentiate it twice, in z and in the set's data."""
    with torch.no_grad():
        clear = not feasible.equal.any() and ((feasible.lower < z) & (z < feasible.upper)).all()
        if clear and (feasible.excess(z) < 0).all():
            return Projected(
                z, z.new_zeros(len(z), len(feasible.all_equal()) + 2 * z.shape[-1]), 0 * z[:, :1]
            )
        program = _program(feasible, z)
        searcher = Searcher(program, nearest=False)
        searcher.refuse_conflict(state := searcher.run())
        answer = state.answer
        w, side = answer.w, answer.side
        model = program.linearise(w, w[:, : program.n])
        value, error = model.value(w), answer.error / program.tolerance
        face = searcher.face_of(answer, model) if traced else None
    if face is not None:
        w, value = _traced(program, feasible, z, w, value, face)
    return Projected(w[:, : program.n], flat_multipliers(program, w, side, value), error)


def _traced(
    program: Program, feasible: FeasibleSet, z: Tensor, w: Tensor, value: Tensor, face: FactoredFace
) -> tuple[Tensor, Tensor]:
    """Each Newton step from the solution has length zero, but makes one more order of derivatives exact."""

    def change(w: Tensor) -> Tensor:
        traced = traced_value(feasible, w, w[:, : program.n] - z)
        return traced - traced.detach()

    at_lower, at_upper = (mask[:, : program.n] for mask in ((face.side < 0) | program.fixed, face.side > 0))
    point = torch.where(at_lower, feasible.lower, torch.where(at_upper, feasible.upper, w[:, : program.n]))
    w = torch.cat([point, w[:, program.n :]], -1)
    piecewise_linear = feasible.curved is None and not feasible.matrix.values.requires_grad
    for _ in range(1 if piecewise_linear else 2):
        w = w - FaceSolve.apply(change(w), face, False)
    return w, value + change(w)


def find_inside(feasible: FeasibleSet, centre: Tensor, hint: Tensor) -> Tensor | None:
    """A point that meets the equations, and all else strictly; None if there is no such point.

    It is `hint` or `centre` if one of them will do, and else near `hint`.
    """
    program = _program(feasible, hint)
    sizes, equal = feasible.matrix.map(torch.abs), feasible.all_equal()

    def is_inside(z: Tensor, clearance: float) -> Tensor:
        size = z.abs() + 1e-2 * z.abs().mean(-1, keepdim=True)
        terms = pad(sizes.times(size) + feasible.offsets().abs(), (0, feasible.curved_rows))
        excess, slacks = feasible.excess(z), (z - feasible.lower).minimum(feasible.upper - z)
        holds = (excess.abs() <= _on_a_row(feasible) / 4 * terms).where(
            equal, (excess < -clearance * terms) | (terms == 0) & (excess == 0)
        )
        clear = (slacks > clearance * size.minimum(feasible.upper - feasible.lower)) | program.fixed[
            :, : program.n
        ]
        return holds.all(-1, keepdim=True) & clear.all(-1, keepdim=True)

    searcher = Searcher(program, nearest=False)
    state = searcher.begin()
    inside = hint.where(is_inside(hint, 1e-3), centre)
    found = is_inside(inside, 1e-3) & (feasible.curved is None)
    while not (state := state._replace(ending=state.ending.masked_fill(found, Ending.DONE))).ending.all():
        state = searcher.advance(state, centring=_CAUTIOUS)
        inside = inside.where(found, state.point.called)
        found = found | (is_inside(inside, _CLEARANCE) & _is_central(program, state.point))
    searcher.refuse_conflict(state)
    return inside if found.all() else None


def _is_central(program: Program, point: Interior) -> Tensor:
    """Whether the rows have about the room that the steps aimed at, and not just some."""
    index, n = program.pairs.unknown, program.n
    room = read_at(index, pad(-program.feasible.excess(point.called), (n, 0)))
    return ((room >= point.forces / 2) | (index < n) | (point.slacks > 1e99)).all(-1, keepdim=True)


def _on_a_row(feasible: FeasibleSet) -> float:
    return max(_ON_A_ROW, 4 * feasible.precision)


def retraction(
    feasible: FeasibleSet, inside: Tensor | None, project: Callable[[Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """A map from a point within the bounds to a near one of the set.

    Moving towards `inside` costs nothing, but cannot mend an equation. For that it uses `project`.
    """
    sizes, equal, m = feasible.matrix.map(torch.abs), feasible.all_equal(), feasible.matrix.shape[0]
    room = torch.empty(0) if inside is None else -feasible.excess(inside)

    def retract(z: Tensor) -> Tensor:
        floor = 1e-2 * (z if inside is None else inside).abs().mean(-1, keepdim=True)
        allowed = _on_a_row(feasible) * (sizes.times(z.abs() + floor) + feasible.offsets().abs())
        if feasible.curved is not None:
            assert inside is not None
            # By convexity the slope at the boundary is at least the room over the distance.
            lever = 1 + z.norm(dim=-1, keepdim=True) / (z - inside).norm(dim=-1, keepdim=True)
            allowed = torch.cat(
                [allowed, 16 * feasible.precision * room[:, m:] * lever.nan_to_num(1.0, 1.0)], -1
            )
        excess = feasible.excess(z)
        broken = ~(excess.abs().where(equal, excess) <= allowed)
        if not broken.any():
            return z
        if inside is None:
            return project(z.nan_to_num(0.0, 0.0, 0.0)).where(broken.any(-1, keepdim=True), z)
        share = (excess / (excess + room)).where(~equal, torch.nan).where(broken, 0.0).amax(-1, keepdim=True)
        moved = z.lerp(inside, share).clamp(feasible.lower, feasible.upper)
        if (mended := share.isfinite()).all():
            return moved
        usable = ~mended & excess.isfinite().all(-1, keepdim=True)
        return moved.where(mended, project(z.where(usable, inside)))

    return retract
