"""The proof that a solution y is the nearest, from the tangent along which the path of resolvents ends.

If M·tangent = x₀ − y on the free unknowns, then y + θ·tangent with v = θ·(x₀ − y) is one of the paper's
triples, and as θ → 0 its cut passes through y. All solutions have the same (M + Mᵀ)·w, so anything in the
range of M + Mᵀ may be added to x₀ − y.
"""

import torch
from torch import Tensor

from torchpp._batch import dot, largest, length
from torchpp._complementarity.face import SHARP, Optimum, row_sizes
from torchpp._complementarity.program import Model, Program

_ROUNDINGS = 16


def anchor_offset(program: Program, w: Tensor) -> Tensor:
    return (program.anchor - w).mul_(program.primal)


def cut_distance(program: Program, model: Model, found: Optimum) -> Tensor:
    """From the anchor to that cut, where it shows a solution to be the nearest; elsewhere NaN."""
    w, side, tangent, symmetric, units, _, _ = found
    back, pressure = anchor_offset(program, w), -side * model.value(w) / row_sizes(model, w, units)
    touching = _ROUNDINGS * program.precision * (w.abs() + 1e-2 * units)
    at_lower, at_upper = w - program.lower <= touching, program.upper - w <= touching
    # Another solution may press on a bound that this one only touches, or leave it.
    blocked = (pressure > SHARP * program.tolerance) | (at_lower & (tangent < 0)) | (at_upper & (tangent > 0))
    tangent = tangent.masked_fill(blocked | program.fixed, 0)
    pressed = ((pressure > _ROUNDINGS * program.rounding) & (tangent == 0)) | program.fixed
    miss = back - model.kkt.times(tangent)
    if symmetric.any():
        miss = miss - model.kkt.times(symmetric).add_(model.kkt.times(symmetric, True))
    miss.masked_fill_(pressed | (at_lower & (miss < 0)) | (at_upper & (miss > 0)), 0)

    floor = 1e-2 * largest((tangent / units).abs_()) * units
    sizes = model.kkt.absolute_times(tangent.abs() + symmetric.abs() + floor)
    sizes.add_(back.abs()).masked_fill_(pressed, 0)
    keeps_rows = (miss.abs() * (1 - program.primal) <= max(1e-9, program.tolerance) * sizes).all(
        -1, keepdim=True
    )
    miss, distance = miss.mul_(program.primal), length(back)
    tilt = length(miss) + program.precision * length(sizes.mul_(program.primal))
    # The tilt bounds how far along the solutions the nearest one is.
    size = length(w * program.primal).minimum(distance).clamp_(min=1)
    allowed = (1e-6 if program.precision < 1e-10 else 2e-3) * size + 64 * program.precision * distance
    normal = back - miss
    cut = (dot(back, normal) / length(normal)).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=0)
    return cut.where((keeps_rows & (tilt <= allowed)) | (distance <= allowed), torch.nan)
