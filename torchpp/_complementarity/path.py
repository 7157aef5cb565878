"""Points inside the box, and Mehrotra's predictor-corrector step (1992) from one to the next."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, largest
from torchpp._complementarity.program import GeneralForce, Model, Program
from torchpp._complementarity.scaling import Regulariser
from torchpp._linalg.kkt import Solve

_MOST_SECOND_ORDER = 30
"""Of the products. The second-order term of a predictor that is blocked early would throw the point out."""
_UNRELIABLE = 0.1
"""The share of the right side that a usable factorisation may leave."""
_MOST_SETBACK = 3
"""The factor by which its error may raise the residual."""
_NEGLIGIBLE = 1e-3
"""A direction that leaves a residual below this share of the gap needs no refinement."""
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
    gap: Tensor
    """After the step, as a share of its natural size."""
    residual: Tensor
    """Before the step, as a share of its natural size."""
    reach: Tensor
    """The length at which a slack or a force would vanish."""
    rates: Tensor
    """Of the slacks, in a full Newton step with no centring."""

    def unclear(self) -> Tensor:
        """The number of bounds for which `side` is in doubt."""
        return ((self.rates + 0.5).abs_() < 0.4).sum(-1, keepdim=True)


def step(
    program: Program, model: Model, point: Interior, regulariser: Regulariser, least_centring: float
) -> Move:
    """Changes in slacks and forces are relative, and so is the `target` for each product of the two."""
    index, sign, bound = program.pairs
    (w, slacks, forces, _), (anchor_weight, proximal, stiffness, units) = point, regulariser
    at, on_free, terms = index.expand_as(slacks), program.on_free, stiffness * units
    signed_forces, signed_rates = sign * forces, sign / slacks
    diagonal = regulariser.diagonal(program, program.fixed).scatter_add_(1, at, signed_forces * signed_rates)
    solve = model.kkt.factor(diagonal, units)
    descent = model.value(w).neg_()
    if anchor_weight.any():
        descent.addcmul_(anchor_weight * program.primal, program.anchor - w)
    right = descent = on_free(descent)
    residual = largest(on_free(descent.scatter_add(1, at, signed_forces)).div_(terms).abs_())
    products, work = slacks * forces, dot(terms, units)

    direction = solve(descent)
    target = pure_rates = direction.gather(1, at).mul_(signed_rates)
    # Tapia's indicator: on the way to a solution, either a slack or its force falls to nothing.
    side = torch.zeros_like(w).scatter_add_(1, at, (pure_rates < -0.5) * sign).sign_().neg_()
    if bounded := bool(len(index)):
        target, shrink = _target(products, pure_rates, least_centring)
        right = on_free(descent.scatter_add(1, at, target * signed_forces))
        direction = solve(right)

    def left_by(direction: Tensor) -> Tensor:
        """Of the system without the proximal term."""
        return on_free((right - model.kkt.times(direction)).addcmul_(proximal - diagonal, direction))

    left, keeps_rows = left_by(direction), isinstance(program.force, GeneralForce)
    gap = products.sum(-1, keepdim=True).div_(work)
    reliable = largest((left / terms).abs_()) < _NEGLIGIBLE * gap
    if keeps_rows or not reliable.all():
        unsolved = left.addcmul(proximal, direction, value=-1)
        reliable = largest((unsolved * units).abs_()) <= _UNRELIABLE * largest((right * units).abs_())
        # One refinement, which also takes back most of what the proximal term did.
        direction = direction.add_(correction := solve(left))
        # The right side's largest entries can hide an error that would undo the progress so far.
        harmless = gap.maximum(residual).clamp_(min=1e-10).mul_(_MOST_SETBACK) * terms
        if program.affine and (unsolved.abs_() > harmless).any():
            unsolved = left_by(direction).addcmul_(proximal, correction, value=-1)
            reliable = reliable & (unsolved.abs_() <= harmless).all(-1, keepdim=True)
    for _ in range(_MORE_REFINEMENTS * keeps_rows):
        left = left_by(on_free(direction))
        if not (left[:, program.n :].abs() > program.tolerance * terms[:, program.n :]).any():
            break
        direction = direction.add_(solve(left))
    rates = on_free(direction).gather(1, at).mul_(signed_rates)
    force_rates = (target - rates).sub_(1)
    if bounded:
        steepest = rates.minimum(force_rates).amin(-1, keepdim=True).clamp_(max=-0.5)
        length = shrink.clamp_(1e-4, 0.02).sub_(1).div_(steepest).clamp_(max=1)
    else:
        length = torch.ones_like(residual)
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
        exact = sign * moved.gather(1, at)
        slacks = exact.where((bound == 0) & (exact > 0), slacks)
    new = Interior(moved, slacks, forces.addcmul(forces, force_rates.mul_(length)), called)
    new = new if reliable.all() else choose(reliable, new, point)
    gap = dot(new.slacks, new.forces).div_(work)
    return Move(new, reliable, direction, length, side, gap, residual, reach, pure_rates)


def _target(products: Tensor, rates: Tensor, least_centring: float) -> tuple[Tensor, Tensor]:
    """From the predictor's `rates`. Also returns the share of the gap that the predictor would leave."""
    mean = products.mean(-1, keepdim=True)
    reach = largest((rates + 0.5).abs_()).add_(0.5).clamp_(min=1).reciprocal_()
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
