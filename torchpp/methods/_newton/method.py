"""The method, as the driver sees it."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchpp._batch import length, norm, pick
from torchpp._problems.general.stiffness import RowSizes
from torchpp._problems.general.task import InclusionTask
from torchpp._problems.task import Claim, Kind, Triple
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._newton import first_order
from torchpp.methods._newton.endings import count_steps_at_rounding, is_improving, may_end, status_of
from torchpp.methods._newton.first_order import FirstOrderState
from torchpp.methods._newton.linear_model import BatchFlags, LinearModel
from torchpp.methods._newton.normal_map import Iterate
from torchpp.methods._newton.path import TikhonovPath
from torchpp.methods._newton.planning import plan
from torchpp.methods._newton.poles import Poles
from torchpp.methods._newton.proximal import ProximalStep
from torchpp.methods._newton.scaling import Scaling
from torchpp.methods._newton.short_steps import TsengRun
from torchpp.methods._newton.state import FORCING, Direction, NewtonState, StepOutcome
from torchpp.methods._newton.stepping import follow_path, take_short_steps, try_direction
from torchpp.methods._paper.relative_error import passes_relative_test

_FIRST_DAMPING = 0.05
"""ρ and τ begin at this share of F's slope: long enough a step to gain much, yet well conditioned."""

State = FirstOrderState | NewtonState


@dataclass(frozen=True)
class Newton(Method[State]):
    """The default for an `Inclusion` or a `Game`. It needs no step size and no Lipschitz constant.

    It begins with forward-backward steps and Anderson's acceleration, which end an easy solve. If they are
    slow it takes long proximal steps, and solves each by a semismooth Newton method (Qi and Sun, 1993) on
    Robinson's normal map, with autograd's Jacobian products. For the nearest solution it follows the
    resolvent J_λ(x₀) while λ grows. Where Newton's method stalls it takes Tseng's short steps.

    Example:
        ```python
        import torch, torchpp

        problem = torchpp.Inclusion(lambda z: z.sinh() - 1, torchpp.sets.NonNegative())
        print(torchpp.solve(problem, torch.zeros(3), method=torchpp.methods.Newton()).point)  # 0.8814
        ```
    """

    selects_nearest = True
    _fits = (Kind.INCLUSION,)
    _superlinear = True
    _max_steps: ClassVar[int] = 5_000
    _max_block: ClassVar[int] = 1
    # The operator is audited only at checks.
    _max_quiet: ClassVar[int] = 8

    def _init(self, task: InclusionTask, goal: Goal) -> State:
        goal = goal._replace(nearest=goal.nearest and not task.is_unique())
        if first_order.suits(task):
            return first_order.begin(task, goal)
        return self._begin(task, goal, LinearModel(task), task.start)

    def _begin(
        self, task: InclusionTask, goal: Goal, model: LinearModel, start: Tensor | None
    ) -> NewtonState:
        gamma = task.short_step()
        point, taped = _first_point(task, model, gamma, start)
        zero, no = torch.zeros_like(gamma), torch.zeros_like(taped)
        jacobian, matrix = model.linearise(point, BatchFlags(bool(taped.all()), False, False, None), zero)
        scaling = Scaling.measure(task, point, RowSizes(jacobian, matrix))
        # The task's step comes from a long probe, over which F may grow by many orders.
        slope = (0.5 / gamma).minimum(8 * scaling.slope)
        if task.B is not None and (inflated := 0.5 / gamma > 1e3 * slope).any():
            gamma = gamma.where(~inflated, 0.5 / slope)
            point, taped = _first_point(task, model, gamma, start)
        damping = _FIRST_DAMPING * slope
        if start is not None:
            damping = damping.minimum(norm(point.v) / length(point.y).clamp(min=1))
        # The path must begin where rounding still leaves the direction of a cut sharp.
        sharp = (1e3 * task.rounding(length(point.y)) / length(point.y - task.anchor)).nan_to_num(0.0, 0.0)
        weight = damping.maximum(sharp.clamp(1e-6 * slope, _FIRST_DAMPING * slope))
        path = TikhonovPath.begin(weight if goal.nearest else zero)
        size = scaling.size(point.v.addcmul(path.anchor_weight, point.y - task.anchor), point)
        return NewtonState(
            goal,
            model,
            scaling,
            point,
            point.y,
            path,
            ProximalStep.around(point, damping.maximum(path.least_damping), size),
            Direction(torch.zeros_like(point.y), gamma, size, zero, zero + 1),
            StepOutcome(no, taped, ~no, no, no, zero + FORCING, slope, zero, no),
            TsengRun.idle(point.y, gamma),
            path_end=Triple.exact(point.y * torch.nan, point.v),
            at_rounding=zero,
            first_force=norm(point.force) if start is None else zero + torch.inf,
            poles=Poles.unseen(point.y),
            careful=no,
            running=~no,
        )

    def _retire(self, state: State, running: Tensor) -> State:
        return state._replace(running=running)

    def _plan(self, task: InclusionTask, state: State) -> State:
        if isinstance(state, FirstOrderState):
            if (planned := first_order.plan(task, state)) is not None:
                return planned
            start = first_order.start_for_newton(task, state)
            state = self._begin(task, state.goal, state.model, start)._replace(running=state.running)
        return plan(task, state)

    def _step(self, task: InclusionTask, state: State) -> State:
        if isinstance(state, FirstOrderState):
            return first_order.step(task, state)
        new = try_direction(task, state) if state.any_newton else state
        if state.any_short:
            short = take_short_steps(task, state)
            running = state.tseng.left > 0
            new = pick(running, short._replace(direction=new.direction), new)
        if state.goal.nearest:
            new = follow_path(task, new)
        return new._replace(
            previous=state.point.y,
            scaling=new.scaling._replace(age=new.scaling.age + 1),
        )

    def _path_end(self, state: State) -> Triple | None:
        return state.path_end

    def _quiet(self, task: InclusionTask, state: State, watched: bool) -> bool:
        if isinstance(state, FirstOrderState):
            return not (watched or first_order.may_end(state))
        return not (watched or may_end(task, state))

    def _review(self, task: InclusionTask, state: State) -> tuple[State, Progress]:
        if isinstance(state, FirstOrderState):
            return first_order.review(task, state)
        state = count_steps_at_rounding(task, state)
        point, weight = state.point, state.path.anchor_weight
        triple = Triple(point.y, point.v, task.inset.epsilon(point.y, point.normal))
        status = status_of(task, state)
        on_path = weight > 0
        centre = task.anchor.where(on_path, state.proximal.centre)
        step_length = 1 / weight.where(on_path, state.proximal.damping)
        progress = Progress(
            Claim(triple, task.distance_to_cut(triple, point.step), step_length=point.step),
            iterate=point.y,
            previous=state.previous,
            centre=centre,
            step_length=step_length,
            accepted=passes_relative_test(triple, centre, step_length, 0.5),
            status=status,
            provisional=is_improving(task, state),
        )
        return state, progress


def _first_point(
    task: InclusionTask, model: LinearModel, gamma: Tensor, start: Tensor | None
) -> tuple[Iterate, Tensor]:
    """Also tells where it is the point that the model evaluated."""
    u = task.anchor
    if start is not None:
        # A forward step finds the constraints that are active at the start.
        force = task.operator(task.project_to_domain(start))
        u = start - gamma * force.nan_to_num(0.0, 0.0, 0.0)
    point = model.evaluate(u, gamma)
    finite = norm(point.v).isfinite()
    if not finite.all():
        # An anchor on the boundary may be just where F is undefined.
        inner = task.inner_point()
        task.remeasure(inner, ~finite)
        point = pick(finite, point, Iterate.at(task, inner, gamma))
    return point, finite
