"""What the outer loop does for tables and trees alike. Vectors are `(batch, runs, length)`."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, length, widen
from torchpp._problems.task import Claim
from torchpp._status import Status
from torchpp.methods._base import Goal, Progress
from torchpp.methods._paper.relative_error import passes_relative_test

PERIOD = 32
"""Steps between two tests of the restart rule, which cost about one more step."""
MOST_STALLS = 8
"""Periods in which the steps are lost in rounding before the method gives up."""
_SUFFICIENT_DECAY, _NECESSARY_DECAY = 0.2, 0.8
"""cuPDLP's restart rule (Lu and Yang, 2023): the residual has fallen so far, or less far and is rising."""


class Epoch(NamedTuple):
    """Counts and residuals since the last restart."""

    length: Tensor
    first_residual: Tensor
    last_residual: Tensor
    weights: Tensor | None = None
    """Halpern's weights on the origin for the rest of this period, worked out at its first step."""

    def next(self) -> tuple[Tensor, "Epoch"]:
        """The weight for one more step, and the epoch after it."""
        steps, weights = self.length, self.weights
        if weights is None:
            counts = torch.arange(2, PERIOD + 2, dtype=steps.dtype, device=steps.device)
            weights = (steps + counts).reciprocal_()
        return weights[..., :1], self._replace(length=steps + 1, weights=weights[..., 1:])


def end_period(state: Any, restarted: Any, moves: list[Tensor], coupling: Tensor, force: Tensor) -> Any:
    """Put the `restarted` players in place where a restart is due.

    `moves` are the players' parts of T(z) − z, and `coupling` is their product through the matrix.
    """
    by_x, by_y = (move.square() for move in moves)

    def residual(x: Any, y: Any) -> Tensor:
        squares = (by_x / x.step).sum(-1, keepdim=True) + (by_y / y.step).sum(-1, keepdim=True)
        return squares.add_(coupling, alpha=2).relu_().sqrt_()

    now, (steps, first, last, _) = residual(state.x, state.y), state.epoch
    due = force | (now <= _SUFFICIENT_DECAY * first) | ((now <= _NECESSARY_DECAY * first) & (now > last))
    x, y = (_restart(due, new, old) for new, old in zip(restarted, (state.x, state.y), strict=True))
    fresh = Epoch(torch.zeros_like(now), residual(*restarted), torch.full_like(now, torch.inf))
    return state._replace(x=x, y=y, epoch=choose(due, fresh, Epoch(steps, first, now)))


def _restart(due: Tensor, new: Any, old: Any) -> Any:
    return type(old)(
        *(kept if given is kept else given.where(due, kept) for given, kept in zip(new, old, strict=True))
    )


def count_stalls(stalls: Tensor, moves: list[Tensor], size: Tensor, relaxed: Tensor) -> Tensor:
    lost = length(torch.cat(moves, -1).flatten(1)) <= 4 * torch.finfo(size.dtype).eps * size
    return (stalls + 1).mul_(lost & ~relaxed)


def allowed_gap(goal: Goal, scale: Tensor, eps: float) -> Tensor:
    """The goal's `tol` comes from the scale at the first point, so only `atol` itself will do."""
    return (8 * eps * scale).clamp(min=goal.atol or goal.tol * scale)


def squared_excess(game: Any, point: Tensor, penalty: Tensor) -> Tensor:
    """‖point − x₀‖² less the square of the distance bound for F(witness) = penalty, without cancellation."""
    point, penalty, anchor = widen(point), widen(penalty), widen(game.anchor)
    z = game.project(anchor - penalty)
    return dot(point - z, point + z - 2 * anchor) - 2 * dot(penalty, z)


def relaxation(gap: Tensor, allowed: Tensor, rho: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    """Where ρ alone keeps the gap above what is allowed, and the factor to lower it by."""
    # The two runs' own gap has ρ in it. Where it is far below the game's, more steps would not help.
    relax = (gap > 0.8 * allowed) & (gap + rho / 2 * excess < 0.3 * gap)
    # The gap is about proportional to ρ. Too small a ρ is slow, so it falls tenfold at most.
    return relax, (0.4 * allowed / gap).clamp(0.1, 0.5).where(relax, 1.0).to(rho.dtype)


def report(claim: Claim, previous: Tensor, step: Tensor, stalls: Tensor, wait: Tensor | None) -> Progress:
    accepted = passes_relative_test(claim.triple, previous, step, 0.5)
    status = torch.where(stalls >= MOST_STALLS, Status.PRECISION_LIMIT, Status.RUNNING)
    return Progress(claim, claim.triple.y, previous, previous, step, accepted, status, provisional=wait)


def compile_or_warn(function: Any, *example: object) -> Any:
    """The compiled function if it runs on the example, else the plain one."""
    try:
        compiled = torch.compile(function, dynamic=True)
        compiled(*example)
    except Exception as error:
        # A missing compiler surfaces as one of several private exception types.
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        warnings.warn(
            f"torch.compile failed, so the solve goes on without it: {cause}", RuntimeWarning, stacklevel=2
        )
        return function
    return compiled
