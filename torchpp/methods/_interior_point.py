"""Long proximal steps at the anchor, solved by an interior-point method."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, norm, put, take, widen
from torchpp._problems.matrix_task import MatrixTask
from torchpp._problems.task import Claim, Task, Triple
from torchpp._status import Status
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._newton_system import NewtonSystem
from torchpp.methods._relative_error import passes_relative_test
from torchpp.methods._support import Finish, finish_on_support

_CORRECTORS = 2
import os
L0,B1,B2,FK,DROP=(float(os.environ.get(k,d)) for k,d in dict(L0=1e-5,B1=1e-2,B2=1e-8,FK=1,DROP=1e-2).items())


class _State(NamedTuple):
    goal: Goal
    z: Tensor
    slack: Tensor
    losses: Tensor
    pull: Tensor
    """1/λ."""
    previous: Tensor
    survival: Tensor
    """The share of each probability that a pure Newton step would keep: 1 on the support, else 0."""
    tried: Tensor
    """The last support on which the finish failed."""
    moved: Tensor
    level: Tensor
    fork: Tensor
    careful: bool = False


@dataclass(frozen=True)
class InteriorPoint(Method[_State]):
    """The default for matrix games.

    It follows the resolvent J_λ(x₀) with Mehrotra's predictor-corrector steps while λ grows. Once the support
    shows, it jumps to the limit, which is the nearest equilibrium. It works in float64 whatever the dtype.
    """

    _max_steps: ClassVar[int] = 200
    _max_block: ClassVar[int] = 1

    def _prepare(self, task: Task, goal: Goal) -> Task:
        return _game(task)

    def _init(self, task: Task, goal: Goal) -> _State:
        game = _game(task)
        ones = torch.ones_like(widen(task.anchor))
        z = ones / game.totals(ones)
        losses = game.losses(z)
        regrets = game.regrets(losses)
        margin = dot(z, regrets).maximum(0.01 * _positive(game.table.unit))
        slack = regrets + margin
        level = torch.full_like(margin, L0 if goal.nearest else 1e-9)
        pull = _pull(game, level, z, losses)
        nothing = torch.zeros_like(z, dtype=torch.bool)
        return _State(goal, z, slack, losses, pull, z, 0.5 * ones, nothing, ~nothing[:, :1], level, torch.cat([z, slack], -1))

    def _step(self, task: Task, state: _State) -> _State:
        game = _game(task)
        z, slack = state.z, state.slack
        pull = _pull(game, state.level, z, state.losses).minimum(state.pull)
        system = NewtonSystem(game.table.payoffs, 1 / (pull + slack / z), state.careful)
        force = state.losses + pull * (z - widen(task.anchor))

        def direction(target: Tensor) -> _Direction:
            """The Newton step towards z·slack = target."""
            dz = system.solve(target / z - force)
            ds = (target - slack * dz) / z - slack
            blocking = (-dz / z).maximum(-ds / slack).amax(-1, keepdim=True)
            return _Direction(dz, ds, target, 1 / blocking.clamp(min=0.5))

        def products(move: _Direction, length: Tensor) -> Tensor:
            return (z + length * move.dz) * (slack + length * move.ds)

        mean = (z * slack).mean(-1, keepdim=True)
        predictor = direction(torch.zeros_like(z))
        shrink = products(predictor, predictor.reach.clamp(max=1)).mean(-1, keepdim=True) / mean
        centre = mean * shrink.pow(3).clamp(1e-6, 1)
        move = direction(centre - predictor.dz * predictor.ds)
        for _ in range(_CORRECTORS):
            # Gondzio's corrector: aim further, and pull the products that would stray back to the centre.
            trial = products(move, (move.reach + 0.3).clamp(max=1))
            correction = (trial.clamp(0.1 * centre, 10 * centre) - trial).maximum(-10 * centre)
            corrected = direction(move.target + correction)
            move = choose(corrected.reach > move.reach, corrected, move)
        length = (move.reach * (1 - shrink.clamp(1e-3, 0.05))).clamp(max=1)

        new_z = z + length * move.dz
        new_z, new_slack = new_z / game.totals(new_z), slack + length * move.ds
        moved = system.reliable & ((new_z > 0) & (new_slack > 0)).all(-1, keepdim=True)
        new_z = new_z.where(moved, z)
        return state._replace(
            z=new_z,
            slack=new_slack.where(moved, slack),
            losses=game.losses(new_z),
            pull=pull,
            previous=z,
            survival=(1 + predictor.dz / z).where(moved, state.survival),
            moved=moved,
        )

    def _review(self, task: Task, state: _State) -> tuple[_State, Progress]:
        game = _game(task)
        z, goal, step_length = state.z, state.goal, 1 / state.pull
        anchor = widen(task.anchor)
        epsilon = dot(z, state.slack)
        scale = _positive(game.scale_at(z, state.losses))
        v = state.losses - state.slack
        # Each player's multiplier is free; this choice makes λv + y − x₀ least.
        v = v - game.totals(v + state.pull * (z - anchor)) / game.totals(torch.ones_like(z))
        answer = Finish(Triple(z, v, epsilon), step_length * z, torch.zeros_like(state.moved))
        stuck = ~state.moved & state.careful
        support = state.survival > 0.5
        clear = ((state.survival - 0.5).abs() > 0.3).all(-1, keepdim=True) & (epsilon < 1e-3 * scale)
        blur = epsilon * step_length**2 * scale
        new = (support != state.tried).any(-1, keepdim=True)
        last = state.level <= 0.3 * goal.tol
        solved = (clear & (blur < B1)) | (blur < B2) | stuck | (last & (epsilon * step_length < 1e-12))
        attempt = ((clear | (blur < 1)) & new) | solved
        index = attempt.squeeze(-1).nonzero().squeeze(-1)
        if len(index):
            part = game if len(index) == len(z) else game.subset(index)
            finish = finish_on_support(part, support[index], step_length[index], take(goal, index))
            answer = put(answer, index, choose(finish.found, finish, take(answer, index)))

        spent = solved & (state.level <= (1e-3 * goal.tol).clamp(min=1e-14))
        progress = Progress(
            Claim(answer.triple, witness=answer.witness),
            iterate=answer.triple.y,
            previous=state.previous,
            centre=anchor,
            step_length=step_length,
            accepted=passes_relative_test(answer.triple, anchor, step_length, 0.5),
            status=torch.where(spent, Status.PRECISION_LIMIT, Status.RUNNING),
            provisional=~answer.found & ~(solved & last) if goal.nearest else None,
        )
        careful = state.careful or not bool(state.moved.all())
        fork = torch.cat([z, state.slack], -1).where(epsilon > FK * state.level * scale, state.fork)
        state = state._replace(tried=support.where(attempt, state.tried), careful=careful, fork=fork)
        again = solved & ~answer.found
        if again.any():
            z, slack = fork.chunk(2, -1)
            level = (state.level * DROP).maximum((0.1 * goal.tol).minimum(0.1 * state.level))
            state = choose(again, state._replace(z=z, slack=slack, losses=game.losses(z), level=level), state)
        return state, progress


class _Direction(NamedTuple):
    dz: Tensor
    ds: Tensor
    target: Tensor
    reach: Tensor
    """The step length at which a probability or a slack reaches zero."""


def _game(task: Task) -> MatrixTask:
    if not isinstance(task, MatrixTask):
        raise ValueError("InteriorPoint solves only a MatrixGame. Leave out method to get one that fits.")
    return task


def _positive(scale: Tensor) -> Tensor:
    """A constant table has no scale of its own."""
    return scale.where(scale > 0, 1.0)


def _pull(game: MatrixTask, level: Tensor, z: Tensor, losses: Tensor) -> Tensor:
    scale = _positive(game.scale_at(z, losses))
    reach = game.regrets(widen(game.anchor)).amax(-1, keepdim=True).clamp(min=1)
    return level * scale / reach
