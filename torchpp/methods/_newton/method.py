"""The method: a direction, a trial along it, and what follows from the trial."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpp._problems.inclusion_task import InclusionTask
from torchpp._problems.task import Claim, Task, Triple
from torchpp._status import Status
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._newton.kernels import length, pick
from torchpp.methods._newton.linear_model import LinearModel, Outlook, System
from torchpp.methods._newton.normal_map import Point
from torchpp.methods._newton.path import Path
from torchpp.methods._newton.proximal import Proximal
from torchpp.methods._newton.short_steps import Burst
from torchpp.methods._relative_error import passes_relative_test

_FORCING = 0.1


class _Direction(NamedTuple):
    vector: Tensor
    gamma: Tensor
    before: Tensor
    """‖r‖ where it begins."""
    left: Tensor
    """The fraction of that which the linear solve left."""


class _Lesson(NamedTuple):
    """What the last trial says about the next direction."""

    shorten: Tensor
    """Where the old direction is to be tried again, shorter."""
    taped: Tensor
    """Where the trial became the current point."""
    trusted: Tensor
    failed: Tensor
    stalled: Tensor
    forcing: Tensor
    """The fraction of ‖r‖ that is not worth removing."""
    slope: Tensor
    """How steep F has been of late."""


class _State(NamedTuple):
    goal: Goal
    model: LinearModel
    point: Point
    previous: Tensor
    path: Path
    proximal: Proximal
    direction: _Direction
    lesson: _Lesson
    burst: Burst
    any_short: bool = False
    any_newton: bool = True


@dataclass(frozen=True)
class Newton(Method[_State]):
    """The default for an `Inclusion` or a `Game`. It needs no step size and no Lipschitz constant.

    It takes long proximal steps, and solves each by a semismooth Newton method on autograd's Jacobian
    products. For the nearest solution it follows the resolvent J_λ(x₀) while λ grows. Where Newton's method
    stalls it takes Tseng's short steps.
    """

    _max_steps: ClassVar[int] = 5_000
    _max_block: ClassVar[int] = 1

    def _prepare(self, task: Task, goal: Goal) -> Task:
        return _inclusion(task)

    def _init(self, task: Task, goal: Goal) -> _State:
        task = _inclusion(task)
        gamma, model, u = task.short_step(), LinearModel(task), task.anchor
        if task.start is not None:
            # A forward step finds the constraints that are active at the start.
            u = task.start - gamma * task.operator(task.project_to_domain(task.start)).nan_to_num(
                0.0, 0.0, 0.0
            )
        point = model.evaluate(u, gamma)
        finite = length(point.v).isfinite()
        if not finite.all():
            # An anchor on the boundary may be just where F is undefined.
            inner = task.inner_point()
            task.remeasure(inner, ~finite)
            point = pick(finite, point, Point.at(task, inner, gamma))
        slope, zero, no = 0.5 / gamma, torch.zeros_like(gamma), torch.zeros_like(finite)
        damping = 0.05 * slope
        if task.start is not None:
            damping = damping.minimum(length(point.v) / length(point.y).clamp(min=1))
        path = Path.begin(damping.maximum(1e-6 * slope) if goal.nearest else zero)
        size = length(_pulled(task, goal, path, point))
        proximal = Proximal.around(point, damping.maximum(path.least_damping), size, size)
        direction = _Direction(torch.zeros_like(u), gamma, size, zero)
        lesson = _Lesson(no, finite, ~no, no, no, zero + _FORCING, slope)
        return _State(
            goal, model, point, point.y, path, proximal, direction, lesson, Burst.idle(point.y, gamma)
        )

    def _plan(self, task: Task, state: _State) -> _State:
        """Solve for the next direction. GMRES has to know when to stop, which takes a sync."""
        task = _inclusion(task)
        goal, point, path, lesson = state.goal, state.point, state.path, state.lesson
        residual = state.proximal.residual(point.y, _pulled(task, goal, path, point))
        size, bound = length(residual), _bound(task, goal)
        short = (state.burst.left > 0) | lesson.stalled
        wanted = ~(short | lesson.shorten) & (size < torch.inf)
        doubts = torch.cat([~lesson.taped, ~lesson.trusted, lesson.failed], -1) & wanted
        facts = torch.cat(
            [wanted, short, ~short, lesson.stalled, doubts, (size / bound).where(wanted, 0.0)], -1
        )
        needed, any_short, any_newton, stalled, untaped, doubted, suspect, excess = facts.amax(0).tolist()
        burst = state.burst
        if stalled:
            burst = burst.begin(lesson.stalled, point.y, state.direction.gamma)
        direction = state.direction
        if needed:
            system = _system(task, state, residual.where(wanted, 0.0), size, bound)
            digits = math.log10(1 + excess) + (5 if goal.nearest else 0)
            vector, left = state.model.solve(system, Outlook(not untaped, not doubted, bool(suspect), digits))
            direction = pick(
                wanted, _Direction(vector.nan_to_num(0.0, 0.0, 0.0), system.gamma, size, left), direction
            )
        return state._replace(
            direction=direction, burst=burst, any_short=bool(any_short), any_newton=bool(any_newton)
        )

    def _step(self, task: Task, state: _State) -> _State:
        task = _inclusion(task)
        new = _try_direction(task, state) if state.any_newton else state
        if state.any_short:
            short = _take_short_steps(task, state)
            new = pick(state.burst.left > 0, short, new)
        if state.goal.nearest:
            new = _follow_path(task, new)
        return new._replace(previous=state.point.y)

    def _may_end(self, task: Task, state: _State) -> bool:
        if state.goal.nearest or state.any_short:
            return True
        task, point = _inclusion(task), state.point
        threshold = _bound(task, state.goal).maximum(1e3 * task.rounding(length(point.y)))
        return not (length(point.v) > 1.01 * threshold).all()

    def _review(self, task: Task, state: _State) -> tuple[_State, Progress]:
        task = _inclusion(task)
        point, pull = state.point, state.path.pull
        triple = Triple.exact(point.y, point.v)
        status = _status(task, state)
        on_path = pull > 0
        centre = task.anchor.where(on_path, state.proximal.centre)
        step_length = 1 / pull.where(on_path, state.proximal.damping)
        progress = Progress(
            Claim(triple, task.distance_to_cut(triple, point.step), step_length=point.step),
            iterate=point.y,
            previous=state.previous,
            centre=centre,
            step_length=step_length,
            accepted=passes_relative_test(triple, centre, step_length, 0.5),
            status=status,
            provisional=state.path.unfinished if state.goal.nearest else None,
        )
        return state, progress


def _inclusion(task: Task) -> InclusionTask:
    if not isinstance(task, InclusionTask):
        raise ValueError("Newton solves an Inclusion or a Game. Leave out method to get one that fits.")
    return task


def _bound(task: InclusionTask, goal: Goal) -> Tensor:
    """The ‖v‖ to reach."""
    return goal.tol * task.gauge.scale if goal.atol is None else torch.full_like(goal.tol, goal.atol)


def _pulled(task: InclusionTask, goal: Goal, path: Path, point: Point) -> Tensor:
    """g = v + τ(y − x₀)."""
    return point.v.addcmul_(path.pull, point.y - task.anchor) if goal.nearest else point.v


def _system(task: InclusionTask, state: _State, residual: Tensor, size: Tensor, bound: Tensor) -> System:
    """Choose γ, and how accurately to solve. `size` is the residual's length and `bound` the ‖v‖ to reach."""
    point, path, lesson = state.point, state.path, state.lesson
    pull = state.proximal.damping + path.pull
    # For a set, γ ≈ 1/L releases a constraint gently. A term holds a coordinate at a kink only over a width
    # that grows with γ, and a step must not jump across that.
    slope = lesson.slope if task.is_variational_inequality() else lesson.slope / 300
    # A longer γ would bury y in the rounding of u = y + γb.
    longest = 10 * length(point.y).clamp(min=1) / length(point.force)
    gamma = (1 / (slope + pull)).fmin(longest)
    # An error in the solve can flip the sign of a small multiplier, so it must not grow when ‖r‖ does.
    error = lesson.forcing * size.minimum(3 * state.proximal.least)
    if state.goal.nearest:
        # On a face of solutions the multipliers are only as large as the pull towards the anchor.
        error = error.minimum(1e-3 * pull * length(point.y - task.anchor))
        bound = path.accuracy.where(path.pull > 0, bound)
    return System(point, gamma, pull, residual, (error.fmax(0.3 * bound) / size).clamp(1e-7, 0.5))


def _try_direction(task: InclusionTask, state: _State) -> _State:
    goal, path, point, direction, lesson = state.goal, state.path, state.point, state.direction, state.lesson
    trial = state.model.evaluate(point.unknown(direction.gamma) + direction.vector, direction.gamma)
    proximal, judgement = state.proximal.judge(trial, _pulled(task, goal, path, trial), direction.before)
    usable, failed = judgement.usable, judgement.failed
    move, change = (trial.y - point.y).where(usable, 0.0), (trial.force - point.force).where(usable, 0.0)
    miss = state.model.learn(move, change, 4 * task.rounding(length(point.y)))
    distance = length(move)
    remembered = (0.7 * lesson.slope).minimum(4 * task.gauge.slope)
    slope = (length(change) / distance).nan_to_num(0.0, 0.0).maximum(remembered)

    surprise = (judgement.size / direction.before - direction.left).abs().nan_to_num(1.0)
    # Where the linear solve is what holds the step back, a smaller ρ would only make it harder.
    lower = proximal.lower_damping(surprise).where(direction.left < 0.5, proximal.damping)
    damping = lower.where(judgement.solved, proximal.higher_damping(trial, path.pull))
    damping = damping.maximum(path.least_damping.add(path.pull, alpha=0.01))
    over = judgement.solved | failed
    point = pick(over, proximal.best, pick(usable, trial, point))
    size = length(_pulled(task, goal, path, point))
    proximal = pick(over, Proximal.around(point, damping, size, size.minimum(proximal.record)), proximal)

    taped = usable & ~failed
    lesson = _Lesson(
        shorten=~(usable | failed),
        taped=taped,
        trusted=taped if miss is None else taped & (miss <= state.model.tolerance * direction.before),
        failed=failed,
        stalled=failed & (damping > 2 * slope.minimum(task.gauge.slope) + path.pull),
        forcing=surprise.fmax(0.3 * proximal.damping * distance / direction.before).clamp(1e-4, _FORCING),
        slope=slope,
    )
    direction = direction._replace(vector=direction.vector / 4)
    return state._replace(point=point, proximal=proximal, direction=direction, lesson=lesson)


def _take_short_steps(task: InclusionTask, state: _State) -> _State:
    burst, point = state.burst.run(task, state.point, state.path.pull)
    size, no = length(_pulled(task, state.goal, state.path, point)), torch.zeros_like(state.lesson.failed)
    damping = state.proximal.damping.minimum(1 / burst.step)
    lesson = _Lesson(no, no, no, state.lesson.failed, no, torch.full_like(size, _FORCING), 1 / burst.step)
    proximal = Proximal.around(point, damping, size, size.minimum(state.proximal.record))
    return state._replace(point=point, proximal=proximal, lesson=lesson, burst=burst)


def _follow_path(task: InclusionTask, state: _State) -> _State:
    goal, point, lesson = state.goal, state.point, state.lesson
    size = length(_pulled(task, goal, state.path, point))
    path, moved = state.path.follow(task, point, size, _bound(task, goal), lesson.failed)
    size = length(_pulled(task, goal, path, point))
    damping = state.proximal.damping.minimum(path.pull).maximum(path.least_damping)
    return state._replace(
        path=path,
        proximal=pick(moved, Proximal.around(point, damping, size, size), state.proximal),
        lesson=lesson._replace(shorten=lesson.shorten & ~moved, stalled=lesson.stalled & ~moved),
    )


def _status(task: InclusionTask, state: _State) -> Tensor:
    """`Status.RUNNING`, or why the method cannot go on."""
    goal, point = state.goal, state.point
    reach, residual = length(point.y), length(point.v)
    blurred = task.rounding(reach) > 0.01 * task.gauge.scale
    # The end of the path is set by the operator's size there, not at the anchor.
    task.remeasure(point.y, blurred | (residual < 1e-2 * task.gauge.scale) if goal.nearest else blurred)
    rounding = task.rounding(reach)
    status = torch.full_like(reach, Status.RUNNING, dtype=torch.int64)
    if state.any_short:
        status = state.burst.verdict(task, point)
    if goal.nearest:
        spent = (state.path.pull == 0) & (residual <= _bound(task, goal).maximum(rounding))
        status = status.masked_fill(spent, Status.PRECISION_LIMIT)
    far = reach > length(task.anchor).clamp(min=1) * torch.finfo(reach.dtype).max ** 0.25
    status = status.masked_fill(far | (rounding > 0.01 * task.gauge.scale), Status.DIVERGED)
    return status.masked_fill(~residual.isfinite(), Status.NOT_FINITE)
