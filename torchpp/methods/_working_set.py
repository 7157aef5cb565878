"""A first-order start that hands a smaller game to the interior-point method."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, norm, widen
from torchpp._problems.matrix_task import MatrixTask
from torchpp._problems.tables.base import Extent
from torchpp._problems.tables.dense import CopiedTable, DenseTable
from torchpp._problems.task import Claim, Task, Triple
from torchpp._status import Status
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._interior_point import InteriorPoint, PathState, matrix_game
from torchpp.methods._primal_dual import PERIOD, PrimalDual, PrimalDualState, point_of
from torchpp.methods._support import verify

_SCOUT, _NEWTON = PrimalDual(), InteriorPoint()
_ROUNDS = 4
"""Smaller games tried before the whole one."""
_ROUND_STEPS = InteriorPoint._max_steps

import os
GS,BU,MG=(float(os.environ.get(k,d)) for k,d in dict(GS=2e-4,BU=0.3,MG=0.15).items())
DBG=os.environ.get("DBG")

class _Round(NamedTuple):
    """The smaller game and the way through it."""

    actions: Tensor
    """Indices into the joined strategies: rows, then columns."""
    payoffs: Tensor
    extent: Extent
    path: PathState
    answer: Tensor
    done: Tensor
    """Where `answer` solves the smaller game."""
    number: int
    steps: int = 0


class _State(NamedTuple):
    goal: Goal
    stage: PrimalDualState | _Round


@dataclass(frozen=True)
class WorkingSet(Method[_State]):
    """The default for large dense games.

    A short run of `PrimalDual` shows which actions may be played, and `InteriorPoint` solves the game on those.
    If the answer fails on the whole game, the set grows.
    """

    _max_steps: ClassVar[int] = 10_000
    _max_block: ClassVar[int] = 1

    def _prepare(self, task: Task, goal: Goal) -> Task:
        game = matrix_game(task, self)
        return (game if isinstance(game.table, DenseTable) else _NEWTON._prepare(game, goal)).recentred()

    def _init(self, task: Task, goal: Goal) -> _State:
        game = matrix_game(task, self)
        if game.start is not None:
            start, even = game.project(widen(game.start)), game.uniform(~game.table.extent.hopeless)
            errors = [norm(game.residual(z, game.losses(z))) for z in (start, even)]
            if not start.is_meta and (errors[0] < 0.15 * errors[1]).all():
                return _State(goal, _open_round(game, goal, start, None))
        with torch.inference_mode():
            return _State(goal, _SCOUT._init(game, goal._replace(nearest=False)))

    def _plan(self, task: Task, state: _State) -> _State:
        game, (goal, stage) = matrix_game(task, self), state
        if isinstance(stage, PrimalDualState):
            if _has_seen_enough(game, goal, stage):
                return _State(goal, _open_round(game, goal, widen(point_of(stage)), None))
        elif not _is_whole(game, stage) and stage.done.all():
            return _State(goal, _open_round(game, goal, stage.answer, stage))
        return state

    @torch.inference_mode()
    def _step(self, task: Task, state: _State) -> _State:
        game, (goal, stage) = matrix_game(task, self), state
        if isinstance(stage, PrimalDualState):
            return _State(goal, _SCOUT._step(game, stage))
        path = _NEWTON._step(_smaller_game(game, stage), stage.path)
        return _State(goal, stage._replace(path=path, steps=stage.steps + 1))

    def _quiet(self, task: Task, state: _State, watched: bool) -> bool:
        game, (goal, stage) = matrix_game(task, self), state
        if isinstance(stage, PrimalDualState):
            return _SCOUT._quiet(game, stage, watched) and not _has_seen_enough(game, goal, stage)
        return stage.steps < _ROUND_STEPS and _NEWTON._quiet(_smaller_game(game, stage), stage.path, watched)

    @torch.inference_mode()
    def _review(self, task: Task, state: _State) -> tuple[_State, Progress]:
        game, (goal, stage) = matrix_game(task, self), state
        running = torch.full_like(goal.tol, Status.RUNNING, dtype=torch.int64)
        if isinstance(stage, PrimalDualState):
            stage, progress = _SCOUT._review(game, stage)
            waiting = running > 0 if goal.nearest else None
            return _State(goal, stage), progress._replace(status=running, provisional=waiting)

        def lift(z: Tensor) -> Tensor:
            return z.new_zeros(game.anchor.shape).scatter_(-1, stage.actions, z)

        path, inner = _NEWTON._review(_smaller_game(game, stage), stage.path)
        assert inner.provisional is not None
        z, witness = lift(inner.iterate), inner.claim.witness
        witness = None if witness is None else lift(witness)
        progress = inner._replace(iterate=z, previous=lift(inner.previous), centre=widen(game.anchor))
        done = ~inner.provisional | (inner.status != Status.RUNNING) | (stage.steps >= _ROUND_STEPS)
        if _is_whole(game, stage):
            triple = Triple(z, lift(inner.claim.triple.v), inner.claim.triple.epsilon)
            progress = progress._replace(claim=Claim(triple, witness=witness))
        else:
            base = None if witness is None or not done.any() else (lambda: witness)
            finish = verify(game, z, base, inner.step_length, goal)
            claim = Claim(finish.triple, witness=None if base is None else finish.witness)
            progress = progress._replace(claim=claim, status=running, provisional=~(done & finish.found))
        answer = choose(done & ~stage.done, z, stage.answer)
        return _State(goal, stage._replace(path=path, answer=answer, done=stage.done | done)), progress


def _has_seen_enough(game: MatrixTask, goal: Goal, scout: PrimalDualState) -> bool:
    if scout.steps == 0 or scout.steps % PERIOD:
        return False
    # A step costs about n·m, and the interior-point method n·m·min(n, m).
    budget = max(2 * PERIOD, BU * min(game.table.shape))
    if not goal.nearest and (goal.tol >= 1e-5).all():
        return scout.steps >= 3 * budget
    gap = dot(point_of(scout), game.regrets(scout.losses))
    return scout.steps >= budget or bool((gap <= goal.tol.clamp(min=GS) * game.table.extent.unit).all())


def _is_whole(game: MatrixTask, stage: _Round) -> bool:
    return stage.actions.shape == game.anchor.shape


def _smaller_game(game: MatrixTask, stage: _Round) -> MatrixTask:
    return _restrict(game, stage.actions, stage.payoffs, stage.extent)


def _restrict(game: MatrixTask, actions: Tensor, payoffs: Tensor, extent: Extent) -> MatrixTask:
    table = CopiedTable(payoffs, extent, game.anchor.dtype)
    return replace(game, table=table, anchor=game.anchor.gather(-1, actions), start=None)


def _choose_actions(game: MatrixTask, z: Tensor, last: _Round | None) -> list[Tensor]:
    """The actions in use, those that tempt a player away, and a margin of the next best."""
    losses = game.losses(z)
    excess = losses - game.totals(losses * z)
    wanted = (z > 0) | (excess < 0)
    if last is not None:
        wanted = wanted.scatter(-1, last.actions, True)
    rank = excess.masked_fill(wanted, -torch.inf)
    sizes = game.table.shape
    counts = [
        min(size, math.ceil((1 + MG) * int(part.sum(-1).amax())) + 16)
        for part, size in zip(game.split(wanted), sizes, strict=True)
    ]
    work, whole_work = (math.prod(shape) * min(shape) for shape in (counts, sizes))
    if work > 0.6 * whole_work or (last is not None and last.number >= _ROUNDS):
        counts = list(sizes)
    if DBG: print("round", counts, [int(p.sum()) for p in game.split(z>0)], game.calls.count, float(dot(z,game.regrets(losses))/game.table.extent.unit), last and last.steps)
    return [
        part.topk(count, largest=False).indices.sort(-1).values
        for part, count in zip(game.split(rank), counts, strict=True)
    ]


@torch.inference_mode()
def _open_round(game: MatrixTask, goal: Goal, z: Tensor, last: _Round | None) -> _Round:
    assert isinstance(game.table, DenseTable)
    rows, columns = _choose_actions(game, z, last)
    actions = torch.cat([rows, columns + game.table.shape[0]], -1)
    whole = actions.shape == z.shape
    payoffs = game.table.entries() if whole else game.table.block(rows, columns)
    # The whole game's scale goes on setting the tolerance.
    extent = game.table.extent._replace(hopeless=game.table.extent.hopeless.gather(-1, actions))
    smaller = replace(_restrict(game, actions, payoffs, extent), start=z.gather(-1, actions))
    done = torch.zeros_like(goal.tol, dtype=torch.bool)
    return _Round(actions, payoffs, extent, _NEWTON._init(smaller, goal), z, done, 1 if last is None else last.number + 1)
