"""From a guess at the active set to a solution that is exact but for rounding."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import length, pick
from torchpp._complementarity.face import (
    SHARP,
    FactoredFace,
    OnFace,
    Optimum,
    backward_error,
    row_sizes,
    solve_on_face,
)
from torchpp._complementarity.nearest import anchor_offset, cut_distance
from torchpp._complementarity.program import Model, Program
from torchpp._complementarity.scaling import Regulariser

CLOSE = 1e-9
"""A backward error that is worth following up."""
_PROMISING = 1e-2
"""From this error on, it pays to linearise Φ at the new point and try again."""
_MOST_LINEARISATIONS, _MOST_CHORD_STEPS = 4, 8


class FaceGuess(NamedTuple):
    w: Tensor
    called: Tensor
    side: Tensor
    rounds: int
    most_changes: Tensor
    """To `side`, in the first round."""


def finish(
    program: Program, model: Model, guess: FaceGuess, regulariser: Regulariser, nearest: bool
) -> tuple[Optimum, Tensor, FactoredFace | None]:
    """Also returns where the problem with τ was solved, and the factors if they are the whole batch's."""
    (w, called, side, rounds, most_changes), (weight, _, _, units) = guess, regulariser
    sharp, best = SHARP * program.tolerance, None
    for count in range(_MOST_LINEARISATIONS):
        found, face = solve_on_face(program, model, w, side, regulariser, rounds, most_changes)
        if (nearest or not program.affine) and (found.error <= max(CLOSE, sharp)).any():
            face = face or FactoredFace(program, model, found.side, regulariser)
            answer = _complete(program, model, face, found, called, nearest)
        else:
            error = found.error.where((weight == 0) & program.affine, torch.inf)
            none, selected = torch.zeros_like(units), torch.full_like(weight, not nearest, dtype=torch.bool)
            answer = Optimum(found.w, found.side, none, none, units, error, selected)
        if program.affine:
            return answer, found.error <= sharp, face
        again = (
            (answer.error <= _PROMISING)
            & (most_changes > 0)
            & ~((answer.error <= sharp) & (answer.selected | (count > 0)))
        )
        if best is not None:
            again = again & (answer.error < 0.1 * best.error)
            answer = better_of(answer, best, sharp)
        best = answer
        if not again.any():
            break
        w, side = answer.w.where(answer.error <= _PROMISING, w), answer.side
        model = program.linearise(w, called := program.admit(w))
    return answer, answer.error <= sharp, face


def better_of(new: Optimum, old: Optimum, sharp: float) -> Optimum:
    ranks = [each.error.clamp(min=sharp) * (2 - each.selected.double()) for each in (new, old)]
    return pick(ranks[0] <= ranks[1], new, old)


def _complete(
    program: Program, model: Model, face: FactoredFace, found: OnFace, called: Tensor, nearest: bool
) -> Optimum:
    """Take a solution of the model with τ to one of Φ without, and see whether it is the nearest."""
    (w, side, error), (weight, _, _, units) = found, face.regulariser
    close, on_path = max(CLOSE, SHARP * program.tolerance), bool(weight.any())
    usable, tangent = error <= close, None
    if on_path:
        w = face.refine(w, model.offset, row_sizes(model, w, units))[0]
        tangent = ((found.w - w) / weight).nan_to_num_(0.0, 0.0, 0.0)
    w, error, model = _converge(program, model, face, w, called, usable)
    none = torch.zeros_like(w)
    answer = Optimum(w, side, none, none, units, error, torch.full_like(usable, not nearest))
    if not nearest or not (error <= close).any():
        return answer
    tangent = face.solve(back := anchor_offset(program, w), guess=tangent)[0]
    if on_path and program.precision > 1e-10:
        # Rounding in F, over τ, has moved the point along the solutions.
        w = w + weight * face.step(back - model.kkt.times(tangent))
        w, error, model = _converge(program, model, face, w, called, usable, most=0)
        tangent = face.solve(anchor_offset(program, w), guess=tangent)[0]
    answer = answer._replace(w=w, tangent=tangent, error=error)
    return answer._replace(selected=cut_distance(program, model, answer).isfinite())


def _converge(
    program: Program,
    model: Model,
    face: FactoredFace,
    w: Tensor,
    called: Tensor,
    usable: Tensor,
    most: int = _MOST_CHORD_STEPS,
) -> tuple[Tensor, Tensor, Model]:
    """Newton's steps with the face's factors: the best point, its error, and a model that is exact there."""
    units, n = face.regulariser.units, program.n
    best, least, offset = w, torch.full_like(w[:, :1], torch.inf), model.offset
    w = w.where(usable, torch.nn.functional.pad(called, (0, program.m)))
    for count in range(most + 1):
        w = w.clamp(program.lower, program.upper)
        called = program.admit(w)
        value, sizes = program.evaluate(w, called, model), row_sizes(model, w, units)
        error = backward_error(program, value, face.side, sizes).where(usable, torch.inf)
        if program.affine:
            return w, error, model
        shifted = (value - model.kkt.times(w)).where(error.isfinite(), offset)
        # So far F has only been continued from another point.
        away = length((called - w[:, :n]) / units[:, :n])
        error = error.where(away <= 1e3 * program.tolerance, error.maximum(away))
        going, better = (error < 0.3 * least) & (error > program.tolerance / 8), error < least
        best, least, offset = w.where(better, best), error.minimum(least), shifted.where(better, offset)
        if count == most or not going.any():
            break
        w = face.refine(w, shifted, sizes)[0].where(going, w)
    return best, least, model._replace(offset=offset)
