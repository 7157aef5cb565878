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


def central_point(feasible: FeasibleSet, anchor: Tensor) -> Tensor:
    """Well inside the bounds, and off any centre of symmetry, where a norm has no derivative."""
    z = between(feasible.lower, feasible.upper, torch.zeros_like(anchor))
    room = (z - feasible.lower).minimum(feasible.upper - z).clamp(max=1)
    z = (
        z
        + 1e-3 * room * torch.arange(1, z.shape[-1] + 1, device=z.device).double().sin() / z.shape[-1] ** 0.5
    )
    if feasible.curved is None:
        return z
    # The curved rows may be meant for far smaller sizes, or for somewhere else, and even overflow here.
    curved, best, least = feasible.curved, z, torch.full_like(z[:, :1], torch.inf)
    for target in (torch.zeros_like(z), anchor):
        for share in (1, 1e-2, 1e-4, 1e-6):
            trial = target.clamp(feasible.lower, feasible.upper).lerp(z, share)
            excess = largest(curved(trial)).clamp(min=0)
            better = excess < least / 4
            best, least = trial.where(better, best), excess.where(better, least)
            if not least.any():
                return best
    return best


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


def widened(program: Program, point: Interior, rates: Tensor) -> Interior:
    """For a point that is jammed against the box: each slack and force grows to the size that Newton's step
    asks of it (Gertz, Nocedal and Sartenaer, 2004), and then the smallest products grow too.
    """
    (index, sign, _), (w, slacks, forces, _) = program.pairs, point
    on_row, width = index >= program.n, read_at(index, program.upper - program.lower)
    most_slack = (width / 2).maximum(slacks).where(on_row | program.affine, slacks)
    # Where the point must keep the rows, a row's force is its true slack.
    most_force = forces.masked_fill(~on_row | program.moves_freely, torch.inf)
    new_slacks = (slacks * (1 + rates).abs().clamp(min=1)).minimum(most_slack)
    new_forces = (forces * rates.abs().clamp(min=1)).minimum(most_force)
    least = 0.1 * (new_slacks * new_forces).mean(-1, keepdim=True)
    new_slacks = (new_slacks * (least / (new_slacks * new_forces)).clamp(min=1).sqrt()).minimum(most_slack)
    new_forces = new_forces.maximum(least / new_slacks).minimum(most_force)
    new_slacks = new_slacks.maximum(least / new_forces).minimum(most_slack)
    w = (w + sum_at(index, sign * (new_slacks - slacks), w.shape[-1])).clamp(program.lower, program.upper)
    moved = read_at(index, w - point.w) * sign
    return Interior(w, (slacks + moved).maximum(slacks.minimum(width / 2)), new_forces, program.admit(w))
