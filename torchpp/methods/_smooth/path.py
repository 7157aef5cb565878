"""Damped Newton steps on the logits, at a temperature that falls whenever they have caught up."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpp._batch import choose, length, pick
from torchpp._problems.matrix.logit_system import LogitSystem
from torchpp._problems.matrix.smooth import (
    NEGLIGIBLE,
    costs,
    divergence,
    imbalance,
    normalise,
    sum_sizes,
    tilt_of,
)
from torchpp._problems.matrix.tables.dense import DenseTable
from torchpp._problems.matrix.task import MatrixTask
from torchpp._problems.task import Claim
from torchpp._status import Status
from torchpp.methods._base import Goal, Progress
from torchpp.terms._entropy import _wright_omega

COOLING = 0.3
"""The factor on the temperature. The logits change little enough for about one Newton step to follow."""
CAUGHT_UP = 3
"""The error in the logits below which the temperature may fall again."""
_SHORTEST = 1e-6
_SLOW = 1e-3
"""A step length that shows payoffs far larger than `LogitState.size` to be in the way."""


class LogitState(NamedTuple):
    goal: Goal
    logits: Tensor
    losses: Tensor
    """With the reference's tilt, which stays as it is while the temperature falls."""
    residual: Tensor
    temperature: Tensor
    size: Tensor
    """Of the payoffs that matter."""
    direction: Tensor
    length: Tensor
    """The fraction of `direction` to try."""
    previous: Tensor

    @property
    def stalled(self) -> Tensor:
        return self.length < _SHORTEST

    def within(self, share: float) -> Tensor:
        """Whether each action's equation holds to this fraction of the temperature."""
        return self.residual.abs().amax(-1, keepdim=True) <= share * self.temperature

    def cooled(self, wanted: Tensor) -> Tensor:
        """The next temperature on the way to `wanted`."""
        return (COOLING * self.temperature).maximum(wanted).where(self.within(CAUGHT_UP), self.temperature)

    def at(self, t: Tensor, residual: Tensor, logits: Tensor) -> Self:
        whole = self.length.masked_fill(t < self.temperature, 1)
        return self._replace(logits=logits, residual=residual, temperature=t, length=whole)

    def is_worth_a_check(self, wanted: Tensor, scale: Tensor) -> bool:
        """Whether one might end most of the batch, at the temperature `wanted`. It costs a step."""
        rounding = 64 * torch.finfo(wanted.dtype).eps * (self.size + wanted)
        # Steps that keep failing may have met the rounding of payoffs that are larger than `size`.
        close = (length(self.residual / (self.goal.tol * scale + rounding)) <= 1) | (self.length < 0.05)
        return 3 * int((self.stalled | (close & (self.temperature == wanted))).sum()) >= 2 * len(close)


def unmasked_mixture(game: MatrixTask, t: Tensor) -> Tensor:
    """Even strategies without the masked actions, from whose payoffs the path would take long to cool."""
    allowed, hot = ~game.table.extent.dominated, game.table.extent.unit.maximum(t)
    if (tilt := tilt_of(game)) is not None:
        # A reference may forbid the action that dominates, so here the others are only made rare.
        logits = -tilt / hot
        regrets = game.regrets(costs(game, normalise(game, logits.where(allowed, logits + NEGLIGIBLE)).exp()))
        return normalise(game, logits.masked_fill(regrets > 1e4 * hot, -torch.inf)).exp()
    regrets = game.regrets(game.losses(game.uniform(allowed)).masked_fill(~allowed, torch.inf))
    return game.uniform(regrets <= 1e4 * hot)


def open_path(game: MatrixTask, goal: Goal, start: Tensor | None, coldest: Tensor) -> LogitState:
    """Begin at the temperature at which the first point is roughly an equilibrium."""
    z = unmasked_mixture(game, coldest) if start is None else game.as_strategies(start)
    losses = costs(game, z)
    t = coldest.maximum(coldest * divergence(z, normalise(game, -game.regrets(losses) / coldest)))
    residual, logits = imbalance(game, z.log().clamp(min=2 * NEGLIGIBLE), losses, t)
    size = game.scale_at(z, losses).maximum(t)
    return LogitState(goal, logits, losses, residual, t, size, torch.zeros_like(z), torch.ones_like(t), z)


def reheat(game: MatrixTask, path: LogitState) -> LogitState:
    """Begin again where the steps have run into huge payoffs that the first point did not meet.

    Their actions may be needed with a tiny probability, which only a path from their own size finds.
    """
    slow, spread = path.length < _SLOW, game.table.extent.spread
    if not (slow.any() and (slow := slow & (path.size < _SLOW * spread) & ~path.within(1e-6)).any()):
        return path
    z = game.even()
    losses = costs(game, z)
    residual, logits = imbalance(game, z.log(), losses, spread)
    hot = LogitState(path.goal, logits, losses, residual, spread, spread, 0 * z, torch.ones_like(spread), z)
    return choose(slow, hot, path)


def with_direction(game: MatrixTask, path: LogitState, t: Tensor) -> LogitState:
    """Find Newton's direction for the temperature t."""
    if not t.equal(path.temperature):
        path = path.at(t, *imbalance(game, path.logits, path.losses, t))
    system = LogitSystem(game, path.logits.exp(), t)
    return path._replace(direction=system.solve_levelled(-path.residual, 1e-6))


def curved_step(path: LogitState, logs: Tensor, change: Tensor, size: Tensor) -> Tensor:
    """log z after a step that begins along `change`, and is straight in size·z + t·log z.

    That is in z for likely actions, where F is linear, and in log z for rare ones, where the entropy's
    gradient is.
    """
    ratio = 3 * size / path.temperature
    weight, shift = ratio * logs.exp(), ratio.log()
    target = weight + logs + path.length * (weight + 1) * change
    omega = _wright_omega(target + shift)
    return (omega.log() - shift).where(omega > 1, target - omega)


def advance(game: MatrixTask, path: LogitState) -> LogitState:
    """Try one step, and keep it if the residual falls."""
    z, logits = path.logits.exp(), normalise(game, curved_step(path, path.logits, path.direction, path.size))
    losses = costs(game, logits.exp())
    residual, logits = imbalance(game, logits, losses, path.temperature)
    rounding = 4 * game.table.precision * sum_sizes(game, z) if _may_have_huge_lines(game, path) else None
    trial = path._replace(logits=logits, losses=losses, residual=residual)
    return keep_if_better(path, trial, game.level(z, residual), rounding)._replace(previous=z)


def _may_have_huge_lines(game: MatrixTask, path: LogitState) -> bool:
    spread = game.table.extent.spread
    return isinstance(game.table, DenseTable) and not (
        spread.is_cpu and (spread <= 1e4 * path.temperature).all()
    )


def keep_if_better(
    path: LogitState, trial: LogitState, levelled: Tensor, rounding: Tensor | None
) -> LogitState:
    """Newton's direction is downhill for the trial's residual as `levelled` with the earlier strategies.

    The `rounding` of one huge line must not hide the progress of the others.
    """
    both = torch.stack([levelled.where(trial.residual != 0, 0.0), path.residual])
    both = both if rounding is None else both.abs_().sub_(rounding).clamp_(min=0)
    merit, before = length(both.div_(path.temperature))
    better = merit < (1 - 0.01 * path.length) * before
    return path._replace(
        logits=pick(better, trial.logits, path.logits),
        losses=pick(better, trial.losses, path.losses),
        residual=pick(better, trial.residual, path.residual),
        length=(2 * path.length).clamp(max=1).where(better, 0.3 * path.length),
    )


def report(claim: Claim, previous: Tensor, step: Tensor, ended: Tensor, wait: Tensor | None) -> Progress:
    # These steps solve no Euclidean proximal problem, which is what the paper's test is for.
    accepted, status = torch.zeros_like(ended), torch.where(ended, Status.PRECISION_LIMIT, Status.RUNNING)
    return Progress(claim, claim.triple.y, previous, previous, step, accepted, status, provisional=wait)
