"""Points inside the box, and Mehrotra's predictor-corrector step (1992) from one to the next."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, largest
from torchpp._complementarity.program import GeneralForce, Model, Program
from torchpp._complementarity.scaling import Regulariser
from torchpp._linalg.kkt import Solve
from torchpp._linalg.matrices import read_at, sum_at

_MOST_SECOND_ORDER = 30
"""Of the products. The second-order term of a predictor that is blocked early would throw the point out."""
_UNRELIABLE = 0.1
"""The share of the right side that a usable factorisation may leave."""
_MORE_REFINEMENTS = 4
"""Where F may be called only at points that keep the rows."""
_MOST_BACKTRACKS, _MOST_MISS = 30, 0.8


class Interior(NamedTuple):
    w: Tensor
    slacks: Tensor
    """The distance to each finite bound. Kept apart, since w would round it."""
    forces: Tensor
    """The force on each of those bounds. At a solution they sum to Φ(w)."""
    called: Tensor
    """Where F is called for w."""


class Move(NamedTuple):
    point: Interior
    """The old one, where the step is not `reliable`."""
    reliable: Tensor
    direction: Tensor
    length: Tensor
    side: Tensor
    """For each unknown, −1 or 1 if it is heading for its lower or upper bound, and else 0."""
    unclear: Tensor
    """The number of bounds for which that is in doubt."""
    residual: Tensor
    """Before the step, as a share of its natural size."""
    reach: Tensor
    """The length at which a slack or a force would vanish."""
    rates: Tensor
    """Of the slacks, in a full Newton step with no centring."""


def step(
    program: Program, model: Model, point: Interior, regulariser: Regulariser, least_centring: float
) -> Move:
    """Changes in slacks and forces are relative, and so is the `target` for each product of the two."""
    index, sign, bound = program.pairs
    w, slacks, forces, _ = point
    size, free, units = w.shape[-1], program.free, regulariser.units
    diagonal = regulariser.diagonal(program, 1 - free).add_(sum_at(index, forces / slacks, size))
    solve = model.kkt.factor(diagonal, units)
    pull = regulariser.anchor_weight * program.primal
    right = descent = model.value(w).addcmul_(pull, w - program.anchor).mul_(free).neg_()
    signed_forces, signed_rates = sign * forces, sign / slacks
    residual = sum_at(index, signed_forces, size).add_(descent).mul_(free)
    residual = largest(residual.div_(regulariser.stiffness * units).abs_())

    direction = solve(descent)
    rates = read_at(index, direction).mul_(signed_rates)
    # Tapia's indicator: on the way to a solution, either a slack or its force falls to nothing.
    side, spread = sum_at(index, (rates < -0.5) * sign, size).sign_().neg_(), (rates + 0.5).abs_()
    unclear = (spread < 0.4).sum(-1, keepdim=True)
    pure_rates = rates
    target, shrink = rates, torch.zeros_like(residual)
    if len(index):
        target, shrink = _target(slacks * forces, rates, largest(spread), least_centring)
        right = sum_at(index, target * signed_forces, size).mul_(free).add_(descent)
        direction = solve(right)

    left = (right - model.kkt.times(direction)).addcmul_(diagonal, direction, value=-1).mul_(free)
    reliable = largest((left * units).abs_()) <= _UNRELIABLE * largest((right * units).abs_())
    # One refinement, which also takes back most of what the proximal term did.
    direction = direction.add_(solve(left.addcmul_(regulariser.proximal, direction))).mul_(free)
    for _ in range(_MORE_REFINEMENTS * isinstance(program.force, GeneralForce)):
        left = (
            (right - model.kkt.times(direction))
            .addcmul_(diagonal - regulariser.proximal, direction, value=-1)
            .mul_(free)
        )
        if not (
            (left * (1 - program.primal)).abs_() > program.tolerance * regulariser.stiffness * units
        ).any():
            break
        direction = direction.add_(solve(left)).mul_(free)
    rates = read_at(index, direction).mul_(signed_rates)
    force_rates = (target - rates).sub_(1)
    length = torch.ones_like(residual)
    if len(index):
        steepest = rates.minimum(force_rates).amin(-1, keepdim=True).clamp_(max=-0.5)
        length = shrink.clamp_(1e-4, 0.02).sub_(1).div_(steepest).clamp_(max=1)
    reliable, reach = reliable & (length > 0), length
    if program.affine:
        moved = w.addcmul(length, direction).clamp_(program.lower, program.upper)
        called = moved[:, : program.n]
    else:
        direction, length = direction.where(reliable, 0.0), length.where(reliable, 0.0)
        moved, called, length = _damp(
            program, model, point, solve, direction, length, dot(direction, right).abs()
        )
    slacks = slacks.addcmul(slacks, rates.mul_(length))
    if not program.affine:
        # F sees w, so a slack must not drift from it where w can hold the slack exactly.
        exact = sign * read_at(index, moved)
        slacks = exact.where((bound == 0) & (exact > 0), slacks)
    new = Interior(
        moved,
        slacks,
        forces.addcmul(forces, force_rates.mul_(length)),
        called,
    )
    return Move(
        new if reliable.all() else choose(reliable, new, point),
        reliable,
        direction,
        length,
        side,
        unclear,
        residual,
        reach,
        pure_rates,
    )


def _target(products: Tensor, rates: Tensor, spread: Tensor, least_centring: float) -> tuple[Tensor, Tensor]:
    """From the predictor's `rates`. Also returns the share of the gap that the predictor would leave."""
    mean = products.mean(-1, keepdim=True)
    reach = spread.add_(0.5).clamp_(min=1).reciprocal_()
    second_order, squared = rates.addcmul(rates, rates), reach.square()
    shrink = (1 - reach).sub_((second_order * products).mean(-1, keepdim=True).mul_(squared).div_(mean))
    centre = shrink.pow(3).clamp_(least_centring, 1).mul_(mean)
    weight = reach.sqrt_().minimum(squared.mul_(_MOST_SECOND_ORDER)).mul_((1 - least_centring) ** 4)
    return second_order.mul_(weight).addcdiv_(centre, products), shrink


def _damp(
    program: Program,
    model: Model,
    point: Interior,
    solve: Solve,
    direction: Tensor,
    length: Tensor,
    energy: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Shorten the step until the correction for Φ's curvature is smaller than the step itself.

    That is Deuflhard's natural monotonicity test, in the norm of the Newton matrix. NaN fails it.
    """
    for attempt in range(_MOST_BACKTRACKS):
        moved = point.w.addcmul(length, direction).clamp_(program.lower, program.upper)
        called = program.admit(moved)
        miss = (program.evaluate(moved, called, model) - model.value(moved)).mul_(program.free)
        noise = 8 * program.rounding * model.terms(moved)
        miss = miss - miss.clamp(-noise, noise)
        ratio = (dot(solve(miss.nan_to_num(0.0, 0.0, 0.0)), miss).abs() / energy).sqrt() / length
        failed = ~(ratio <= _MOST_MISS) & (miss != 0).any(-1, keepdim=True) & (length > 0)
        if not failed.any():
            break
        shorter = (0.75 * _MOST_MISS / ratio).nan_to_num(0.3).clamp(0.1, 0.7) * (
            attempt < _MOST_BACKTRACKS - 2
        )
        length = length.where(~failed, length * shorter)
    return moved, called, length
