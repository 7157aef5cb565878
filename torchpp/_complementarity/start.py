"""First points for the interior-point steps."""

import torch
from torch import Tensor

from torchpp._batch import largest
from torchpp._complementarity.feasible_set import NO_LIMIT, FeasibleSet, between
from torchpp._complementarity.path import Interior
from torchpp._complementarity.program import Model, Program
from torchpp._complementarity.scaling import PINNED, with_sizes
from torchpp._linalg.matrices import read_at, sum_at

_UNBOUNDED_WEIGHT = 1e-7
"""In the least squares, of an unknown with no bound. Zero would do, but for the factorisation."""


def least_squares_start(program: Program, model: Model, units: Tensor) -> tuple[Interior, Tensor]:
    """Mehrotra's start: least squares for the point and for the multipliers, moved well inside the box.

    Also returns the equilibrated `units`, with each block rescaled to the size that it has there.
    """
    (index, sign, bound), primal, lower, upper = program.pairs, program.primal, program.lower, program.upper
    dual = 1 - primal
    base = torch.zeros_like(units).clamp(lower, upper)
    base = ((lower + upper) / 2).where(upper - lower < NO_LIMIT, base)
    weights = torch.ones_like(lower).masked_fill_(lower.isinf() & upper.isinf(), _UNBOUNDED_WEIGHT)
    solve = model.kkt.factor(weights.masked_fill_(program.fixed, PINNED) / units.square(), units)
    room = model.value(base).mul_(dual)
    room.masked_fill_((room >= NO_LIMIT) & (lower == 0), 0)
    z = base - solve(room).nan_to_num_(0.0, 0.0, 0.0).mul_(primal)
    w = z - solve(model.value(z).mul_(primal)).nan_to_num_(0.0, 0.0, 0.0).mul_(dual)

    # In these units a row's slack is like a bound's, and its multiplier like the force on a bound.
    value, sizes = model.value(w), (w / units).abs_()
    outside = (w - w.clamp(lower, upper)).abs_() / units
    pulls = (value * units).masked_fill_(program.fixed, 0)
    unopposed = (-pulls).clamp(min=0) * upper.isinf() + pulls.clamp(min=0) * lower.isinf()
    terms = (model.terms(w) * units).masked_fill_(program.fixed, 0)
    point = 1.5 * largest(unopposed.lerp(outside, primal)) + (room * units).abs_().lerp(sizes, primal).mean(
        -1, True
    )
    force = 1.5 * largest(outside.lerp(unopposed, primal)) + sizes.lerp(terms, primal).mean(-1, True)
    rescaled = with_sizes(program, units, point, force)

    margin = rescaled.minimum((upper - lower) / 2)
    w = w.clamp(lower + margin, upper - margin).clamp(lower, upper)
    slacks = (sign * (read_at(index, w) - bound)).maximum(read_at(index, margin))
    product = point.where(point > 0, force.where(force > 0, 1.0))
    product = product * force.where(force > 0, product)
    forces = (product / slacks).maximum(sign * read_at(index, value).masked_fill_(slacks >= NO_LIMIT, 0))
    return Interior(w, slacks, forces, w[:, : program.n]), rescaled


def central_point(feasible: FeasibleSet, zeros: Tensor) -> Tensor:
    """Well inside the bounds, and off any centre of symmetry, where a norm has no derivative."""
    z = between(feasible.lower, feasible.upper, zeros)
    room = (z - feasible.lower).minimum(feasible.upper - z).clamp(max=1)
    return (
        z
        + 1e-3 * room * torch.arange(1, z.shape[-1] + 1, device=z.device).double().sin() / z.shape[-1] ** 0.5
    )


def start_at(program: Program, model: Model, units: Tensor, z: Tensor, *, feasible: bool) -> Interior:
    """At a z inside the bounds. If it is strictly `feasible`, the steps from here keep the linear rows."""
    index, sign, bound = program.pairs
    w = torch.nn.functional.pad(z, (0, program.m))
    value, terms = model.value(w), model.terms(units)
    work = ((value.abs() + 1e-2 * terms) * units)[:, : program.n].mean(-1, keepdim=True)
    product = work.where(work > 0, 1.0)
    room = value if feasible else value.abs().maximum(0.1 * terms)
    slacks = sign * (read_at(index, w) - bound)
    on_row = (index >= program.n) & (slacks == 0)
    slacks = (product / read_at(index, room.where(room > 0, 1.0))).where(on_row, slacks)
    return Interior(w + sum_at(index, slacks * on_row, w.shape[-1]), slacks, product / slacks, z)
