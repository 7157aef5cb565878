"""Proximal steps on g = v + τ(y − x₀): Newton's method on r = g + ρ(y − w), and the choice of w and ρ.

Newton's steps are taken in full even if ‖r‖ rises for a while, as it does when the set of active
constraints changes; a line search would cross one kink at a time. If that does not work out, the method
returns to its best point with a larger ρ.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpp._batch import length, pick
from torchpp.methods._newton.normal_map import Point

_SIGMA = 0.7
_MOST_STRIKES = 3
_MOST_STEPS = 10
_EXPLOSION = 1e7


class Judgement(NamedTuple):
    size: Tensor
    """‖r‖ at the trial."""
    usable: Tensor
    """False where F gave NaN or ‖r‖ exploded, so that the step must be shortened."""
    solved: Tensor
    failed: Tensor


class Proximal(NamedTuple):
    centre: Tensor
    """w."""
    damping: Tensor
    """ρ, the inverse of the step length."""
    record: Tensor
    """The least ‖g‖ at any centre so far."""
    best: Point
    least: Tensor
    """‖r‖ at `best`."""
    steps: Tensor
    strikes: Tensor
    """How many of the steps have not lowered ‖r‖."""

    @classmethod
    def around(cls, point: Point, damping: Tensor, size: Tensor, record: Tensor) -> Self:
        """A new step from `point`, where ‖g‖ is `size`."""
        zero = torch.zeros_like(size)
        return cls(point.y, damping, record, point, size, zero, zero)

    def residual(self, y: Tensor, g: Tensor) -> Tensor:
        return g.addcmul(self.damping, y - self.centre)

    def judge(self, trial: Point, g: Tensor, before: Tensor) -> tuple[Self, Judgement]:
        """Enter a trial. `before` is ‖r‖ where its direction began."""
        offset = trial.y - self.centre
        size = length(g.addcmul(self.damping, offset))
        # Either a relative-error test, or so much progress that the test does not matter.
        solved = (size <= _SIGMA * self.damping * length(offset)) | (2 * length(g) < self.record)
        steps, strikes = self.steps + 1, self.strikes + ~(size < 0.9 * before)
        failed = ((strikes >= _MOST_STRIKES) | (steps >= _MOST_STEPS)) & ~solved
        improved = solved | (size < self.least)
        entered = self._replace(
            best=pick(improved, trial, self.best), least=size.fmin(self.least), steps=steps, strikes=strikes
        )
        return entered, Judgement(size, solved | (size < _EXPLOSION * self.least), solved, failed)

    def lower_damping(self, surprise: Tensor) -> Tensor:
        """ρ after a success. `surprise` is the linear model's last error, as a fraction of ‖r‖."""
        factor = surprise.clamp(0.005, 0.25).masked_fill(self.steps > 1, 0.25)
        return self.damping * factor.masked_fill(self.steps > 4, 0.7)

    def higher_damping(self, trial: Point, pull: Tensor) -> Tensor:
        """ρ after a failure: enough to shorten the move, even if ρ had become negligible."""
        stiffness = (self.least / length(trial.y - self.centre)).nan_to_num(0.0, 0.0)
        return stiffness.maximum(6 * self.damping.maximum(pull))
