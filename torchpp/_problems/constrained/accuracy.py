"""The test that ends a solve with multipliers: each row on its own, then the distance to the solutions."""

import torch
from torch import Tensor

from torchpp._batch import largest, length
from torchpp._complementarity.face import FactoredFace, Optimum, imbalance, row_sizes, snap
from torchpp._complementarity.nearest import anchor_offset, cut_distance
from torchpp._complementarity.program import Model, Program
from torchpp._complementarity.search import Searcher
from torchpp._problems.general.accuracy import _ROUNDINGS_IN_POINT, error_limit
from torchpp._problems.task import Accuracy, default_tol
from torchpp.operators._jacobians import random_signs

_ROUNDINGS = 30
"""In the program's tolerance. A residual within this is not taken for a force along a flat direction."""
_HEAVY, _LIGHT = 1e-4, 3e-6
"""Proximal weights, as shares of F's rows."""


def examine(
    searcher: Searcher, model: Model, answer: Optimum, tol: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """An `Accuracy`, and a bound on the distance from the anchor to the solutions."""
    program, (w, side, tangent, _, units, _, _) = searcher.program, answer
    primal, face = program.primal, searcher.face_of(answer, model)
    on_face = snap(program, w, side)
    value, sizes = model.value(on_face), row_sizes(model, w, units)
    if not program.affine:
        # F may be infinite on a bound that w is close to. The force at w shows which way it moves.
        value = model.value(w).where(side != 0, value)
    residual, rounding = imbalance(program, value, side), _ROUNDINGS * program.tolerance * sizes
    balanced = (residual.abs() <= rounding.addcmul(tol.clamp(min=default_tol(dtype)), sizes)).all(
        -1, keepdim=True
    )

    slopes = model.kkt.absolute_times(units * primal).mul_(primal).div_(units)
    error = length(_response(program, face, residual, slopes))
    if (lighter := _less_damped(program, model, face, slopes)) is not None:
        error = error.fmax(length(_response(program, lighter, residual, slopes)))
    error = error + length((on_face - w).mul_(primal))
    if (real := residual - residual.clamp(-rounding, rounding)).any():
        error = error + length(face.step(real).mul_(primal))
        # A bound that pulls would be released, and then only F's slope holds the point.
        error = error + length(
            (real / slopes).masked_fill_((real == 0) | (face.free * primal > 0) | (primal == 0), 0)
        )
        error = error.masked_fill((real * (1 - face.free) * (1 - primal)).any(-1, keepdim=True), torch.inf)
    noise = program.rounding * model.terms(w)
    hidden = length(_response(program, face, noise * random_signs(w, 2), slopes))
    loose = (value.abs() <= noise) & (face.free == 0) & ~program.fixed & (slopes > 0)
    hidden = hidden + largest((noise / slopes).where(loose, 0.0))

    allowed = error_limit(tol, dtype) + _ROUNDINGS_IN_POINT * torch.finfo(dtype).eps * length(w * primal)
    accuracy = torch.where(balanced & (error <= 3 * hidden), Accuracy.ROUNDED, Accuracy.UNPROVEN)
    accuracy = accuracy.masked_fill(balanced & (error + hidden <= allowed), Accuracy.PROVEN)

    back = anchor_offset(program, w)
    if program.definite:
        return accuracy, (length(back) - 2 * (error + hidden)).nan_to_num_(0.0).clamp_(min=0)
    if not searcher.nearest:
        return accuracy, torch.zeros_like(error)
    if not (proved := answer.selected & program.affine).all():
        answer = answer._replace(tangent=tangent.where(proved, face.solve(back, guess=tangent)[0]))
    return accuracy, (cut_distance(program, model, answer) - error).nan_to_num_(0.0).clamp_(min=0)


def _less_damped(program: Program, model: Model, face: FactoredFace, slopes: Tensor) -> FactoredFace | None:
    """For float32 data, whose proximal term can hide an error along a direction far softer than F's rows."""
    regulariser = face.regulariser
    heavy = (slopes > 0) & (regulariser.proximal > _HEAVY * slopes) & (face.free > 0)
    if program.precision < 1e-10 or not heavy.any():
        return None
    # Without pivoting, the factors need most of their diagonal.
    floor = (1e-6 if model.kkt.pivots else 1e-2) * regulariser.proximal
    proximal = (_LIGHT * slopes).maximum(floor).where(heavy, regulariser.proximal)
    return FactoredFace(program, model, face.side, regulariser._replace(proximal=proximal))


def _response(program: Program, face: FactoredFace, force: Tensor, slopes: Tensor) -> Tensor:
    """How far `force` moves each variable across the solutions."""
    move = face.step(force)
    if program.definite and program.affine:
        return move.mul_(program.primal)
    # Where the proximal term is not small beside F's slope, it hides how soft F is.
    soft = (slopes > 0) & (slopes < 100 * face.damping)
    return (move * (1 + face.damping / slopes)).where(soft, move - face.null_part(move)).mul_(program.primal)
