"""The first-order method for large, sparse and matrix-free games."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import dot, length, norm, widen
from torchpp._problems.matrix.scale import gap_scale
from torchpp._problems.matrix.task import MatrixTask
from torchpp._problems.task import Claim, Kind, Task
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._pdhg import loop
from torchpp.methods._pdhg.loop import MOST_STALLS, PERIOD, Epoch
from torchpp.methods._pdhg.matrix_step import (
    Advance,
    MatrixPlayer,
    advance,
    estimate_norm,
    restarted,
    shares_for_sorting,
)
from torchpp.methods._pdhg.tree import TreePrimalDual

_LONGEST_EPOCH = 0.36
"""As a share of all steps so far: cuPDLP's artificial restart."""
_STEP_MARGIN = 0.998
"""PDHG is stable for τσ‖A‖² < 1."""
_FIRST_RHO = 0.1
"""ρ as a share of ‖A‖. It is lowered as needed, and a small one selects slowly."""


class PrimalDualState(NamedTuple):
    goal: Goal
    x: MatrixPlayer
    y: MatrixPlayer
    epoch: Epoch
    previous: Tensor
    losses: Tensor
    """F at the point, as of the end of the last period."""
    near_goal: Tensor
    """Whether the point then seemed to meet the goal."""
    stalls: Tensor
    advance: Advance
    steps: int = 0
    reported: int = 0


@dataclass(frozen=True, kw_only=True)
class PrimalDual(Method[PrimalDualState]):
    """Restarted Halpern PDHG. A step is two products with the payoffs, which are never copied or factored.

    For the nearest equilibrium it makes two runs side by side. In each, one player also pays ρ‖z − x₀‖²/2,
    which gives exactly that player's nearest optimal strategy once ρ is small enough; the opponents'
    strategies prove it.

    Source: Lu and Yang, "Restarted Halpern PDHG for linear programming", 2024.

    Args:
        compile: Fuse the vector arithmetic with `torch.compile`. If that fails, the solve warns and goes on.

    Example:
        ```python
        import torchpp

        game = torchpp.MatrixGame([[3, -1, 2], [-2, 4, 5]])
        print(torchpp.solve(game, method=torchpp.methods.PrimalDual()).value)  # 1
        ```
    """

    compile: bool = False

    selects_nearest = True
    _fits = (Kind.MATRIX, Kind.SPLIT, Kind.TREE)
    _max_steps: ClassVar[int] = 500_000
    _max_block: ClassVar[int] = 1

    def __post_init__(self) -> None:
        if not isinstance(self.compile, bool):
            raise TypeError(f"compile must be True or False, not {self.compile!r}.")

    def _variant(self, task: Task) -> Method[Any]:
        return TreePrimalDual(compile=self.compile) if task.kind is Kind.TREE else self

    def _init(self, game: MatrixTask, goal: Goal) -> PrimalDualState:
        dominated = game.table.extent.dominated
        start = game.anchor if game.start is None else game.start
        start = game.project(start.masked_fill(dominated, -torch.inf))
        runs = 2 if goal.nearest else 1
        step = (_STEP_MARGIN / estimate_norm(game)).repeat(1, runs, 1)
        distance = norm(game.regrets(game.anchor)).clamp(min=1).unsqueeze(-1)

        def player(index: int) -> MatrixPlayer:
            z, rho = game.split(start)[index].unsqueeze(-2).repeat(1, runs, 1), torch.zeros_like(step)
            if goal.nearest:
                rho[:, index] = (_FIRST_RHO / (step * distance))[:, index]
            # The projection ignores a constant, so leave out what could only cost digits.
            anchor = -game.split(game.regrets(-game.anchor))[index].unsqueeze(-2)
            return MatrixPlayer(z, z.clone(), z.clone(), step.clone(), rho, anchor, torch.zeros_like(step))

        x, none = player(0), torch.zeros_like(start[:, :1])
        epoch = Epoch(torch.zeros_like(step), torch.zeros_like(step), torch.zeros_like(step))
        y = player(1)
        if self.compile:
            example = x.anchored() if goal.nearest else x
            chosen = loop.compile_or_warn(advance, example, x.point.clone(), step.clone(), 1, 2)
        else:
            chosen = partial(advance, shares=shares_for_sorting(max(x.point, y.point, key=Tensor.numel)))
        return PrimalDualState(goal, x, y, epoch, start, start, none > 0, none, chosen)

    def _step(self, game: MatrixTask, state: PrimalDualState) -> PrimalDualState:
        steps, x, y = state.steps + 1, state.x, state.y
        if state.goal.nearest and x.anchor_share is None:
            x, y = x.anchored(), y.anchored()
        # Thresholds jump at first and after a restart, and a point that may be certified must be exact.
        sweeps = 10 if steps < 8 or steps % PERIOD < 2 else 2
        move = advance if self.compile and sweeps > 2 else state.advance
        gain, (weight, epoch) = game.table.row_payoffs(y.iterate), state.epoch.next()
        game.calls.count += gain.shape[-2]
        x, reflected = move(x, gain, weight, 1, sweeps)
        y, _ = move(y, game.table.column_payoffs(reflected), weight, -1, sweeps)
        new = state._replace(x=x, y=y, epoch=epoch, previous=point_of(state), steps=steps)
        return new if steps % PERIOD else _close_period(game, state, new, gain)

    def _quiet(self, game: MatrixTask, state: PrimalDualState, watched: bool) -> bool:
        if state.steps % PERIOD:
            return not (watched and 2 * state.reported <= state.steps < PERIOD)
        if watched and state.steps >= min(1.3 * state.reported, state.reported + 16 * PERIOD):
            return False
        return not (state.near_goal | (state.stalls >= MOST_STALLS)).any()

    def _review(self, game: MatrixTask, state: PrimalDualState) -> tuple[PrimalDualState, Progress]:
        point, x, y = point_of(state), state.x, state.y
        point = point / game.totals(point)
        losses = game.fast_losses(point) if state.steps % PERIOD else state.losses
        triple = game.triple_at(point, losses)
        step_length = (x.step.sqrt() * y.step.sqrt())[:, 0]
        claim = Claim(triple, witness=widen(_opponents(state)) / x.rho[:, 0] if state.goal.nearest else None)
        progress = loop.report(claim, state.previous, step_length, state.stalls, ~state.near_goal)
        return state._replace(reported=state.steps), progress


def point_of(state: PrimalDualState) -> Tensor:
    """Each player's strategy from the run in which that player is drawn to the anchor."""
    return torch.cat([state.x.point[:, 0], state.y.point[:, -1]], -1)


def _opponents(state: PrimalDualState) -> Tensor:
    return torch.cat([state.x.point[:, -1], state.y.point[:, 0]], -1)


def _close_period(
    game: MatrixTask, old: PrimalDualState, new: PrimalDualState, gain: Tensor
) -> PrimalDualState:
    x, y = (each._replace(anchor_share=None) for each in (new.x, new.y))
    point = point_of(new)
    eps, size = torch.finfo(point.dtype).eps, torch.linalg.vector_norm(point, dim=-1, keepdim=True)
    game.calls.count += x.point.shape[-2]
    rows, columns = game.table.row_payoffs(y.point), game.table.column_payoffs(x.point)
    losses = torch.cat([-rows[:, -1], columns[:, 0]], -1)
    regrets = game.regrets(losses)
    gap, scale = dot(point, regrets), gap_scale(game.table, widen(point), widen(regrets))
    allowed = loop.allowed_gap(new.goal, scale, eps)
    near_goal, relax = gap <= allowed, torch.zeros_like(new.near_goal)
    if new.goal.nearest:
        rho = x.rho[:, 0]
        excess = loop.squared_excess(game, point, torch.cat([-rows[:, 0], columns[:, -1]], -1) / rho)
        relax, factor = loop.relaxation(gap, allowed, rho, excess)
        x, y = (each._replace(rho=each.rho * factor.unsqueeze(-1)) for each in (x, y))
        # The driver's test of nearness has half the digits. Asking for more costs little, and pins the point.
        distance, tol = length(point - game.anchor), new.goal.tol.clamp(min=100 * eps)
        slack = (0.2 * tol.sqrt() * distance).minimum(10 * tol) * size.clamp(min=1)
        near_goal = near_goal & (excess <= slack + 100 * eps * distance.square())

    moves = [x.point - old.x.iterate, y.point - old.y.iterate]
    coupling = dot(moves[0], rows - gain)
    players, unstable = restarted(x, y, moves, coupling)
    force = (new.epoch.length >= _LONGEST_EPOCH * new.steps) | unstable | relax.unsqueeze(-1)
    new = loop.end_period(new._replace(x=x, y=y), players, moves, coupling, force)
    if new.goal.nearest:
        # ρ was set from the norm. If that has proved larger, so small a ρ would take long to act.
        growth = (x.step / new.x.step * (y.step / new.y.step)).amax(-2, keepdim=True).sqrt_()
        growth = torch.threshold_(growth, 1.001, 1.0)
        x, y = (each._replace(rho=each.rho * growth) for each in (new.x, new.y))
        new = new._replace(x=x, y=y)
    stalls = loop.count_stalls(new.stalls, moves, size, relax)
    return new._replace(losses=losses, near_goal=near_goal, stalls=stalls)
