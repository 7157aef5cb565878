"""The linear system on a guessed active set, and corrections to the guess."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, largest, put, take
from torchpp._complementarity.program import EPS, Model, Program
from torchpp._complementarity.scaling import Regulariser
from torchpp._deadline import check_deadline

SHARP = 30
"""An error within this many times the program's tolerance is as good as it gets."""
_MOST_REFINEMENTS, _SLOW = 12, 0.7
_FLOOR = 1e-2
"""A row whose terms all vanish at the solution is judged by this share of their natural size."""
_GROSS = 1e-5
"""A violation of this relative size shows after one solve, and is not worth refining."""
_FEW_CHANGES = 4
_SOLVED = 1e-13
"""The share of a right side that a solve may leave."""


class FactoredFace:
    """M on the unknowns that `side` leaves free, factorised with a small proximal term."""

    def __init__(self, program: Program, model: Model, side: Tensor, regulariser: Regulariser) -> None:
        check_deadline()
        self.side, self.regulariser, self.kkt = side, regulariser, model.kkt
        self.free = (1 - side.abs()).mul_(program.free)
        self._solve = model.kkt.factor(regulariser.diagonal(program, 1 - self.free), regulariser.units)
        self.damping = regulariser.proximal.addcmul(regulariser.anchor_weight, program.primal)
        """All that the factors add to M on the free unknowns."""

    def step(self, right: Tensor, transposed: bool = False) -> Tensor:
        """One proximal step from 0 towards M⁻¹·right."""
        return self._solve(right * self.free, transposed).mul_(self.free)

    def refine(
        self,
        w: Tensor,
        offset: Tensor,
        sizes: Tensor,
        shift: Tensor | None = None,
        transposed: bool = False,
        goal: float = 4 * EPS,
    ) -> tuple[Tensor, Tensor]:
        """Steps from w until (M + shift)·w + offset is within rounding of `sizes`, or stops falling.

        They leave alone the part of w in the null space. Also returns the relative residual.
        """
        weights = self.free / sizes

        def measure(w: Tensor) -> tuple[Tensor, Tensor]:
            residual = self.kkt.times(w, transposed).add_(offset)
            residual = residual if shift is None else residual.addcmul_(shift, w)
            return residual, largest((residual * weights).abs_())

        residual, error = measure(w)
        going = error > goal
        for _ in range(_MOST_REFINEMENTS):
            if not going.any():
                break
            new = w - self.step(residual, transposed)
            residual, new_error = measure(new)
            better = going & (new_error < error)
            going = better & (new_error < _SLOW * error) & (new_error > goal)
            w, error = (
                (new, new_error) if better.all() else (new.where(better, w), new_error.where(better, error))
            )
        return w, error

    def solve(
        self, right: Tensor, transposed: bool = False, guess: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """M⁻¹·right, and the largest share of `right` that is left. That is near 1 outside M's range."""
        if guess is None:
            w = self.step(right, transposed)
        else:
            w = guess + self.step(right - self.kkt.times(guess, transposed), transposed)
        units = self.regulariser.units
        size = largest((right * self.free * units).abs_()).clamp_(min=1e-300)
        return self.refine(w, -right, size / units, transposed=transposed, goal=_SOLVED)

    def null_part(self, w: Tensor, transposed: bool = False) -> Tensor:
        """Nearly the projection on M's null space, in the metric of `damping`."""
        return self.step(self.damping * w, transposed)


class Optimum(NamedTuple):
    w: Tensor
    side: Tensor
    """−1 or 1 for an unknown that rests on its lower or upper bound, and else 0."""
    tangent: Tensor
    symmetric: Tensor
    """With `tangent`, the proof in `nearest.py`: the weights on the columns of M + Mᵀ."""
    units: Tensor
    error: Tensor
    """The largest entry of the residual, as a share of its terms."""
    selected: Tensor
    """Whether it is the solution that was asked for."""


class OnFace(NamedTuple):
    w: Tensor
    side: Tensor
    error: Tensor
    """The largest entry of the residual, as a share of its terms, once w is inside the box."""


def snap(program: Program, w: Tensor, side: Tensor) -> Tensor:
    return torch.where(side < 0, program.lower, torch.where(side > 0, program.upper, w))


def row_sizes(model: Model, w: Tensor, units: Tensor) -> Tensor:
    return model.terms(w.abs().add_(units, alpha=_FLOOR)).clamp_(min=1e-300)


def imbalance(program: Program, value: Tensor, side: Tensor) -> Tensor:
    """What is left of Φ when the active bounds have absorbed all that they can."""
    return value.addcmul(side, (side * value).clamp_(max=0), value=-1).masked_fill_(program.fixed, 0)


def backward_error(program: Program, value: Tensor, side: Tensor, sizes: Tensor) -> Tensor:
    return largest(imbalance(program, value, side).abs_().div_(sizes)).nan_to_num_(torch.inf, torch.inf)


def solve_on_face(
    program: Program,
    model: Model,
    origin: Tensor,
    side: Tensor,
    regulariser: Regulariser,
    rounds: int,
    most_changes: Tensor,
) -> tuple[OnFace, FactoredFace | None]:
    """Solve the model, with τ, on the face that `side` marks; `origin` decides among the solutions there.

    Then hold what has left the box, release what pulls away from its bound, and try again while the changes
    grow fewer: the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002). Also returns the
    last factorisation, if it is that of the whole batch.
    """
    shift = regulariser.anchor_weight * program.primal
    offset, units = model.offset - shift * program.anchor, regulariser.units

    def value_at(w: Tensor) -> Tensor:
        return model.kkt.times(w).add_(offset).addcmul_(shift, w)

    def revised(w: Tensor, allowed: float) -> tuple[Tensor, Tensor]:
        beyond = (w - w.clamp(program.lower, program.upper)).div_(units)
        entering = beyond.sign().mul_(beyond.abs_() > allowed)
        new = side.masked_fill(side * value_at(w).mul_(program.free) > allowed * sizes, 0).add_(entering)
        return new, (new - side).abs_().sum(-1, keepdim=True)

    face = FactoredFace(program, model, side, regulariser)
    w = snap(program, origin, side)
    w = w - face.step(value_at(w))
    sizes = row_sizes(model, w, units)
    new_side, changes = revised(w, _GROSS)
    error = torch.full_like(changes, torch.inf)
    if not changes.all():
        w = face.refine(w, offset, sizes, shift)[0]
        new_side, changes = revised(w, program.tolerance / 8)
        w = w.clamp(program.lower, program.upper)
        error = backward_error(program, value_at(w), side, sizes)
    found = OnFace(w, side, error)
    again = (changes > 0) & (changes <= most_changes) & (error > program.tolerance)
    if rounds <= 1 or not again.any():
        return found, face
    most_changes, index = (changes - 1).clamp_(min=_FEW_CHANGES), again.squeeze(-1).nonzero().squeeze(-1)
    if len(index) < len(again) and (part := program.take(index)) is not None:
        inner = origin[index], new_side[index], take(regulariser, index), rounds - 1, most_changes[index]
        better, last = put(found, index, solve_on_face(part, part.constant_model, *inner)[0]), None
    else:
        del face
        inner = origin, new_side.where(again, side), regulariser, rounds - 1, most_changes * again
        better, last = solve_on_face(program, model, *inner)
    improved = better.error <= error
    return (better, last) if improved.all() else (choose(improved, better, found), None)
