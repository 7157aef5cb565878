"""Long proximal steps at the anchor, solved by an interior-point method."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, norm, put, take, widen
from torchpp._problems.matrix_task import MatrixTask
from torchpp._problems.tables.dense import CopiedTable
from torchpp._problems.task import Claim, Task, Triple
from torchpp._status import Status
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._mehrotra import mehrotra_step
from torchpp.methods._newton_system import NewtonSystem
from torchpp.methods._relative_error import passes_relative_test
from torchpp.methods._support import Finish, finish_on_support

import os
WC=float(os.environ.get("WC",1))
L0=float(os.environ.get("L0",1e-5))

class PathState(NamedTuple):
    goal: Goal
    z: Tensor
    slack: Tensor
    losses: Tensor
    scale: Tensor
    level: Tensor
    """1/λ as a fraction of the scale, for an anchor near the simplices."""
    reach: Tensor
    """How far out the anchor is. A far one needs a longer step to pull as gently."""
    fork: Tensor
    """The last z and slack that did not yet depend on λ, joined. A longer step goes on from there."""
    previous: Tensor
    survival: Tensor
    tried: Tensor
    """The last support on which the finish failed."""
    moved: Tensor
    careful: bool = False

    @property
    def pull(self) -> Tensor:
        """1/λ."""
        return self.level * self.scale / self.reach


class _Signs(NamedTuple):
    support: Tensor
    attempt: Tensor
    """The finish is worth a try."""
    solved: Tensor
    """This resolvent has nothing more to show."""
    final: Tensor
    """The current point will do even if the finish fails."""
    due: Tensor
    """A check may end the solve or change its course."""


@dataclass(frozen=True)
class InteriorPoint(Method[PathState]):
    """The default for small matrix games and for batches.

    It computes the resolvent J_λ(x₀) for a long step λ, by Mehrotra's predictor-corrector method. Once the
    support shows, it jumps to the limit λ → ∞, which is the nearest equilibrium; if that fails its check, it
    lengthens the step. It works on a float64 copy of the payoffs.
    """

    _max_steps: ClassVar[int] = 200
    _max_block: ClassVar[int] = 1

    def _prepare(self, task: Task, goal: Goal) -> MatrixTask:
        game = matrix_game(task, self)
        if isinstance(game.table, CopiedTable):
            return game
        return replace(game, table=CopiedTable(game.table.entries(), game.table.extent, game.anchor.dtype))

    @torch.inference_mode()
    def _init(self, task: Task, goal: Goal) -> PathState:
        game = matrix_game(task, self)
        anchor = widen(task.anchor)
        z = game.uniform(torch.ones_like(anchor))
        losses = game.losses(z)
        regrets = game.regrets(losses)
        slack = regrets + dot(z, regrets).maximum(0.01 * _positive(game.table.extent.unit))
        nothing = torch.zeros_like(z, dtype=torch.bool)
        state = PathState(
            goal,
            z,
            slack,
            losses,
            scale=_positive(game.scale_at(z, losses)),
            level=torch.full_like(z[:, :1], L0 if goal.nearest else 1e-9),
            reach=game.regrets(anchor).amax(-1, keepdim=True).clamp(min=1),
            fork=torch.cat([z, slack], -1),
            previous=z,
            survival=torch.full_like(z, 0.5),
            tried=nothing,
            moved=~nothing[:, :1],
        )
        return state if game.start is None else _warm(game, state, game.project(widen(game.start)))

    @torch.inference_mode()
    def _step(self, task: Task, state: PathState) -> PathState:
        game = matrix_game(task, self)
        z, slack, pull = state.z, state.slack, state.pull
        force = torch.addcmul(state.losses, pull, z - task.anchor)
        factor = partial(NewtonSystem, game.table.entries(), careful=state.careful)
        # A corrector pays only where it is cheap beside the factorisation.
        step = mehrotra_step(factor, z, slack, force, pull, correctors=min(min(game.table.shape) // 100, 3))
        z = (step.z / game.totals(step.z)).where(step.moved, z)
        slack = step.slack.where(step.moved, slack)
        return state._replace(
            z=z,
            slack=slack,
            losses=game.losses(z),
            fork=torch.cat([z, slack], -1).where(dot(z, slack) > pull * state.reach, state.fork),
            previous=state.z,
            survival=step.survival.where(step.moved, state.survival),
            moved=step.moved,
        )

    @torch.inference_mode()
    def _quiet(self, task: Task, state: PathState, watched: bool) -> bool:
        return not (watched or _read_signs(matrix_game(task, self), state).due.any())

    @torch.inference_mode()
    def _review(self, task: Task, state: PathState) -> tuple[PathState, Progress]:
        game = matrix_game(task, self)
        z, goal, anchor, step_length = state.z, state.goal, widen(task.anchor), 1 / state.pull
        signs = _read_signs(game, state)
        v = state.losses - state.slack
        # Each player's multiplier is free; this choice makes λv + y − x₀ least.
        v = v - game.totals(v + state.pull * (z - anchor)) / game.totals(torch.ones_like(z))
        answer = Finish(Triple(z, v, dot(z, state.slack)), step_length * z, torch.zeros_like(state.moved))
        index = signs.attempt.squeeze(-1).nonzero().squeeze(-1)
        if len(index) == len(z):
            finish = finish_on_support(game, signs.support, z, step_length, goal)
            answer = choose(finish.found, finish, answer)
        elif len(index):
            parts = (take(whole, index) for whole in (signs.support, z, step_length, goal))
            finish = finish_on_support(game.subset(index), *parts)  # type: ignore[arg-type]
            answer = put(answer, index, choose(finish.found, finish, take(answer, index)))

        solved = signs.solved
        spent = solved & (state.level <= (1e-3 * goal.tol).clamp(min=1e-14))
        progress = Progress(
            Claim(answer.triple, witness=answer.witness if goal.nearest else None),
            iterate=answer.triple.y,
            previous=state.previous,
            centre=anchor,
            step_length=step_length,
            accepted=passes_relative_test(answer.triple, anchor, step_length, 0.5),
            status=torch.where(spent, Status.PRECISION_LIMIT, Status.RUNNING),
            provisional=~(answer.found | signs.final),
        )
        state = state._replace(
            scale=state.scale.minimum(_positive(game.scale_at(z, state.losses))).where(signs.due, state.scale),
            tried=signs.support.where(signs.attempt, state.tried),
            careful=state.careful or not bool(state.moved.all()),
        )
        return _lengthen(game, state, solved) if solved.any() else state, progress


def matrix_game(task: Task, method: object) -> MatrixTask:
    if not isinstance(task, MatrixTask):
        raise ValueError(
            f"{type(method).__name__} solves only a MatrixGame. Leave out method to get one that fits."
        )
    return task


def _positive(scale: Tensor) -> Tensor:
    """A constant table has no scale of its own."""
    return scale.where(scale > 0, 1.0)


def _is_long_enough(state: PathState) -> Tensor:
    """Whether the resolvent itself meets the tolerance."""
    return state.level <= 0.3 * state.goal.tol


def _read_signs(game: MatrixTask, state: PathState) -> _Signs:
    """Judge how far the support has shown.

    Where equilibria are many, some probabilities and slacks of the resolvent are of order 1/λ. They part from
    those that vanish only when ε is far below 1/λ², which `blur` measures.
    """
    error = dot(state.z, state.slack) / state.scale
    pull = state.level / state.reach
    blur = error / pull.square()
    support = state.survival > 0.5
    clear = ((state.survival - 0.5).abs_().amin(-1, keepdim=True) > 0.3) & (error < 1e-3)
    solved = (blur < torch.where(clear, 1e-6, 1e-10)) | (_is_long_enough(state) & (error < 1e-12 * pull))
    if state.careful:
        solved |= ~state.moved
    new = (support != state.tried).any(-1, keepdim=True)
    # Early on, masked payoffs can make the scale far too large.
    unsettled = ~state.moved | (state.scale > 4 * game.table.extent.unit)
    if state.goal.nearest:
        # Only a unique equilibrium, whose support is square, shows early.
        rows, columns = game.split(support)
        square = rows.sum(-1, keepdim=True) == columns.sum(-1, keepdim=True)
        attempt = solved | (new & ((clear & (square | (blur < 1))) | (blur < 1e-3)))
        return _Signs(support, attempt, solved, solved & _is_long_enough(state), attempt | unsettled)
    attempt, final = solved | (new & clear), solved | (error < 0.5 * state.goal.tol)
    return _Signs(support, attempt, solved, final, attempt | unsettled | final)


def _lengthen(game: MatrixTask, state: PathState, where: Tensor) -> PathState:
    z, slack = state.fork.chunk(2, -1)
    # The next stop is a hundred times further, but not needlessly far past what the tolerance asks.
    level = (0.01 * state.level).maximum(0.1 * state.goal.tol.minimum(state.level))
    return choose(where, state._replace(z=z, slack=slack, losses=game.losses(z), level=level), state)


def _warm(game: MatrixTask, cold: PathState, start: Tensor) -> PathState:
    """The centred point nearest `start`, for a centring that follows how far `start` is from equilibrium."""
    losses = game.losses(start)
    scale = _positive(game.scale_at(start, losses))
    excess = losses - game.totals(losses * start)
    # The ratio of a typical slack to a typical probability.
    ratio = 0.3 * scale / norm(start)
    violation = (ratio * start).minimum(excess)
    product = (WC * violation.square().mean(-1, keepdim=True) / ratio).maximum(1e-7 * scale / start.shape[-1])
    # Solve z·slack = product with ratio·z − slack = lead, without cancellation.
    lead = ratio * start - excess
    larger = (lead.abs() + torch.hypot(lead, (4 * ratio * product).sqrt())) / 2
    z = torch.where(lead > 0, larger / ratio, product / larger)
    z = z / game.totals(z)
    warm = cold._replace(z=z, slack=product / z, losses=game.losses(z), scale=scale, previous=z)
    return choose(dot(z, warm.slack) < 0.1 * dot(cold.z, cold.slack), warm, cold)
