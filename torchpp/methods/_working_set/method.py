"""A first-order start that hands a smaller game to the interior-point method."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, widen
from torchpp._problems.matrix.tables.dense import DenseTable
from torchpp._problems.matrix.task import MatrixTask
from torchpp._problems.task import Claim, Kind
from torchpp._status import Status
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._interior.crossover.phase import Crossover
from torchpp.methods._interior.method import InteriorPoint, InteriorState
from torchpp.methods._interior.support import verify
from torchpp.methods._pdhg.loop import PERIOD
from torchpp.methods._pdhg.method import PrimalDual, PrimalDualState, point_of
from torchpp.methods._working_set.subgame import Subgame, around, narrowed, plays_most_actions, whole

_PDHG, _INTERIOR = PrimalDual(), InteriorPoint()
_CLOSE = 2e-4
"""The relative gap at which a point identifies the support well."""
_STEP_BUDGET = 0.22
"""PDHG steps, over min(n, m). A step costs about n·m, and the interior-point method n·m·min(n, m)."""
_ROUNDS = 3
"""Smaller games tried before the whole one."""


class _Round(NamedTuple):
    subgame: Subgame
    path: InteriorState
    answer: Tensor
    done: Tensor
    """Where `answer` solves the subgame."""
    number: int
    steps: int = 0


class WorkingSetState(NamedTuple):
    goal: Goal
    stage: PrimalDualState | _Round


@dataclass(frozen=True)
class WorkingSet(Method[WorkingSetState]):
    """The default for large dense games.

    A short run of `PrimalDual` estimates the support, and `InteriorPoint` solves the game on
    those, dropping more as it goes. If the answer fails on the whole game, the set grows. This is row and
    column generation, as in the double oracle method of McMahan, Gordon and Blum (2003).

    Example:
        ```python
        import torchpp

        game = torchpp.MatrixGame([[3, -1, 2], [-2, 4, 5]])
        print(torchpp.solve(game, method=torchpp.methods.WorkingSet()).value)  # 1
        ```
    """

    selects_nearest = True
    _fits = (Kind.MATRIX,)
    _max_steps: ClassVar[int] = 10_000
    _max_block: ClassVar[int] = 1
    _self_contained: ClassVar[bool] = True

    def _prepare(self, game: MatrixTask, goal: Goal) -> MatrixTask:
        return game if isinstance(game.table, DenseTable) else _INTERIOR._prepare(game, goal)

    def _init(self, game: MatrixTask, goal: Goal) -> WorkingSetState:
        if game.start is not None:
            start = game.project(widen(game.start))
            # One better new action can move the support far, so judge the start by its gap.
            if (dot(start, game.regrets(game.losses(start))) <= 4 * _CLOSE * game.table.extent.unit).all():
                return WorkingSetState(goal, _open_round(game, goal, start, None))
        return WorkingSetState(goal, _PDHG._init(game, goal._replace(nearest=False)))

    def _plan(self, game: MatrixTask, state: WorkingSetState) -> WorkingSetState:
        goal, stage = state
        if isinstance(stage, PrimalDualState):
            if _support_is_estimated(game, goal, stage):
                return WorkingSetState(goal, _open_round(game, goal, widen(point_of(stage)), None))
        elif isinstance(stage.path, Crossover) and not stage.path.finished:
            return state
        elif not stage.subgame.is_whole(game) and stage.done.all():
            return WorkingSetState(goal, _open_round(game, goal, stage.answer, stage))
        elif isinstance(stage.path, Crossover):
            path = _INTERIOR._plan(stage.subgame.task(game, start=stage.answer), stage.path)
            return WorkingSetState(goal, stage._replace(path=path))
        elif stage.number == 1 and (narrow := narrowed(game, stage.subgame, stage.path)):
            return WorkingSetState(goal, stage._replace(subgame=narrow[0], path=narrow[1]))
        return state

    def _step(self, game: MatrixTask, state: WorkingSetState) -> WorkingSetState:
        goal, stage = state
        if isinstance(stage, PrimalDualState):
            return WorkingSetState(goal, _PDHG._step(_for_pdhg(game, stage), stage))
        path = _INTERIOR._step(stage.subgame.task(game), stage.path)
        return WorkingSetState(goal, stage._replace(path=path, steps=stage.steps + 1))

    def _quiet(self, game: MatrixTask, state: WorkingSetState, watched: bool) -> bool:
        stage = state.stage
        if isinstance(stage, PrimalDualState):
            # This stage cannot end a search for the nearest equilibrium.
            return (state.goal.nearest and not watched) or _PDHG._quiet(game, stage, watched)
        smaller = stage.subgame.task(game)
        return stage.steps < _INTERIOR._max_steps and _INTERIOR._quiet(smaller, stage.path, watched)

    def _review(self, game: MatrixTask, state: WorkingSetState) -> tuple[WorkingSetState, Progress]:
        goal, stage = state
        if isinstance(stage, _Round):
            stage, progress = _review_round(game, goal, stage)
            return WorkingSetState(goal, stage), progress
        pdhg, progress = _PDHG._review(game, stage)
        running = torch.full_like(progress.status, Status.RUNNING)
        waiting = ~pdhg.near_goal | goal.nearest
        return WorkingSetState(goal, pdhg), progress._replace(status=running, provisional=waiting)


def _for_pdhg(game: MatrixTask, pdhg: PrimalDualState) -> MatrixTask:
    """The last step of a period finds the losses that get reported, so it has the payoffs in full."""
    assert isinstance(game.table, DenseTable)
    return replace(game, table=game.table.in_float32) if (pdhg.steps + 1) % PERIOD else game


def _support_is_estimated(game: MatrixTask, goal: Goal, pdhg: PrimalDualState) -> bool:
    if pdhg.steps == 0 or pdhg.steps % PERIOD:
        return False
    budget = max(2 * PERIOD, _STEP_BUDGET * min(game.table.shape))
    if not goal.nearest and (goal.tol >= 1e-5).all():
        return pdhg.steps >= 4 * budget
    point = point_of(pdhg)
    if pdhg.steps >= max(2 * PERIOD, budget / 4) and plays_most_actions(game, point):
        return True
    gap = dot(point, game.regrets(pdhg.losses))
    return pdhg.steps >= budget or bool((gap <= goal.tol.clamp(min=_CLOSE) * game.table.extent.unit).all())


def _open_round(game: MatrixTask, goal: Goal, z: Tensor, last: _Round | None) -> _Round:
    number = 1 if last is None else last.number + 1
    subgame = whole(game) if number > _ROUNDS else around(game, z, None if last is None else last.subgame)
    path = _INTERIOR._init(subgame.task(game, start=z), goal)
    return _Round(subgame, path, z, torch.zeros_like(goal.tol, dtype=torch.bool), number)


def _review_round(game: MatrixTask, goal: Goal, stage: _Round) -> tuple[_Round, Progress]:
    subgame = stage.subgame
    path, inner = _INTERIOR._review(subgame.task(game), stage.path)
    assert inner.provisional is not None
    exhausted = stage.steps >= _INTERIOR._max_steps
    status = torch.full_like(inner.status, Status.PRECISION_LIMIT) if exhausted else inner.status
    done = ~inner.provisional | (status != Status.RUNNING)
    z = subgame.lift(game, inner.iterate)
    stage = stage._replace(
        path=path, answer=choose(done & ~stage.done, z, stage.answer), done=stage.done | done
    )
    if subgame.is_whole(game):
        return stage, inner._replace(status=status)

    multipliers = []
    if inner.claim.witness is not None and done.any():
        multipliers = [subgame.lift(game, inner.claim.witness).clone]
    exact = verify(game, z, multipliers, goal)
    return stage, inner._replace(
        claim=Claim(exact.triple, witness=exact.witness if multipliers else None),
        iterate=z,
        previous=subgame.lift(game, inner.previous),
        centre=game.anchor,
        status=torch.full_like(status, Status.RUNNING),
        provisional=~(done & exact.found),
    )
