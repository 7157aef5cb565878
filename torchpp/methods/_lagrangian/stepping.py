"""The steps of `AugmentedLagrangian`. Each has a line search, and so syncs with the host."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._batch import dot
from torchpp._problems.general.game_task import GameTask
from torchpp._problems.general.task import InclusionTask
from torchpp.methods._base import Goal
from torchpp.methods._lagrangian.lbfgs import SecantPairs, line_search
from torchpp.methods._lagrangian.objective import Evaluation, Objective, adversary_rows
from torchpp.methods._lagrangian.phases import PATIENCE, after_refusal, assessed
from torchpp.methods._lagrangian.sampled import SampledHessian, start_from_sample
from torchpp.methods._lagrangian.state import LagrangianState, Phase
from torchpp.methods._newton.linear_model import LinearModel
from torchpp.methods._newton.normal_map import Iterate
from torchpp.operators._jacobians import random_signs

_FEW_MULTIPLIERS = 16
"""Up to so many, one pass gives the rows of them all."""
_EARLY_MOVES = 300
"""A few multipliers may move long before φ is least, since L-BFGS soon absorbs a change of low rank."""
_COUPLING_LIFE = 6


def free_coordinates(task: InclusionTask) -> int | None:
    """How many leading coordinates minimise, with no constraint, a function that all others maximise."""
    if len(task.anchor) > 1:
        return None
    if isinstance(task, GameTask):
        return task.free
    is_gradient = task.data is not None and task.data.signs is not None
    return task.anchor.shape[-1] if is_gradient and task.B is None else None


def begin(task: InclusionTask, goal: Goal, model: LinearModel) -> LagrangianState:
    """It takes no step, so a checkpoint's state can replace it at little cost."""
    free, step = free_coordinates(task), task.short_step()
    assert free is not None
    point = Iterate.at(task, task.widen(task.anchor if task.start is None else task.start), task.widen(step))
    objective = Objective(free, math.nan, point.exact[:, free:], float(step))
    current = Evaluation(point, objective.centre, point.force[:, :free])
    phase = Phase.APPROACHING if goal.nearest else Phase.FINISHING
    pairs, running = SecantPairs.empty(current.gradient), torch.ones_like(step, dtype=torch.bool)
    size, slope = float(vector_norm(point.v)), 0.5 / float(step)
    return LagrangianState(
        goal, model, objective, current, point.y, pairs, running, int(phase), size, slope, 0.01 * slope
    )


def plan(task: InclusionTask, state: LagrangianState) -> LagrangianState:
    if math.isnan(state.objective.concavity):
        return _measured(task, state)
    return after_refusal(state) if state.phase == Phase.FINISHED else state


def _measured(task: InclusionTask, state: LagrangianState) -> LagrangianState:
    """With c and the first σ, and from the sample's solution if there is a sample."""
    objective, point, free = (
        state.objective._replace(concavity=0.0),
        state.current.point,
        state.objective.free,
    )
    few = task.data is not None and objective.centre.numel() <= _FEW_MULTIPLIERS
    if few and task.data is not None and (sample := task.data.sample(point.y)) is not None:
        z, curvature = start_from_sample(task, sample, point, free)
        if curvature is not None:
            point = Iterate.at(task, task.widen(z), task.widen(point.step))
            state = state._replace(damping=0.3 * curvature)
    if objective.centre.numel():
        rows = adversary_rows(task, point.y, free) if few else None
        if (measured := _with_adversary(task, objective, point, rows)) is None:
            return state._replace(phase=int(Phase.FAILED))
        objective = measured
    return state._replace(objective=objective, current=objective.from_call(task, point))


def _with_adversary(
    task: InclusionTask, objective: Objective, point: Iterate, rows: Tensor | None
) -> Objective | None:
    """With c, and the σ at which y doubles φ's curvature. None if f's Hessian in y is not −c·I."""
    z, free, eps = point.y, objective.free, torch.finfo(point.y.dtype).eps
    x, y = z[:, :free], z[:, free:]
    other = task.confine(task.B, torch.cat([x, y + random_signs(y, 0) * (y.abs() + 0.1 / y.numel())], -1))
    move = (other - z)[:, free:]
    change = (task.operator(other) - point.force)[:, free:] if rows is None else move.mm(rows[:, free:].T)
    concavity = float((dot(move, change) / dot(move, move)).nan_to_num(0.0).clamp(min=0))
    rounding = 100 * eps * vector_norm(point.force[:, free:])
    if not vector_norm(change - concavity * move) <= 0.05 * vector_norm(change) + rounding:
        return None
    if rows is None:
        downhill = eps * random_signs(x, 1) - point.force[:, :free]
        move = 0.01 * vector_norm(x).clamp(min=1) * downhill / vector_norm(downhill)
        change = task.operator(torch.cat([x + move, y], -1)) - point.force
        step = float(dot(move, change[:, :free]) / change[:, free:].square().sum())
    else:
        objective = objective._replace(coupling=rows[:, :free])
        step = 0.2 / objective.step / float(rows[:, :free].square().sum().clamp(min=eps**2))
    return objective._replace(
        concavity=concavity, step=step if objective.step * eps < step < math.inf else objective.step
    )


def step(task: InclusionTask, state: LagrangianState) -> LagrangianState:
    if state.phase == Phase.AT_LIMIT:
        return state
    few = state.objective.centre.numel() <= _FEW_MULTIPLIERS
    state = _with_fresh_coupling(task, state._replace(previous=state.current.point.y))
    state = _with_new_centre(task, state, _EARLY_MOVES if few else 1)
    objective, current = state.objective, state.current
    x = current.point.y[:, : objective.free]
    # Many multipliers, such as one for each example, give φ a curvature that no sample shows.
    sample = task.data.sample(x) if task.data is not None and few else None
    hessian = None if sample is None else SampledHessian(task, objective, current, sample, state.damping)
    initial = (
        partial(torch.div, other=state.pairs.diagonal(state.curvature)) if hessian is None else hessian.solve
    )
    direction = -state.pairs.solve(current.gradient, initial)

    def trial(length: float) -> tuple[Evaluation, float]:
        found = objective.at(task, x.add(direction, alpha=length), current)
        return found, float(dot(found.gradient, direction))

    if (found := line_search(trial, float(dot(current.gradient, direction)))) is None:
        # Old pairs may be to blame. Where φ is least already, only p moves.
        idle = state.idle + (PATIENCE // 3 if current.gradient.any() else 1)
        return assessed(task, state._replace(pairs=SecantPairs.empty(x), idle=idle), direction)
    move, change = found.point.y[:, : objective.free] - x, found.gradient - current.gradient
    along, length, size = torch.cat([dot(move, change), dot(move, move), dot(change, change)])[:, 0].tolist()
    if along > 0 and length > 0 and size > 0:
        least = min(state.least_curvature, along / length)
        pairs = state.pairs.with_pair(move, change)
        state = state._replace(pairs=pairs, curvature=size / along, least_curvature=least)
        if hessian is not None:
            state = state._replace(damping=max(hessian.damping_after(move, change), 0.1 * least))
    state = state._replace(current=found, idle=state.idle + 1, coupling_age=state.coupling_age + 1)
    return assessed(task, state, move)


def _with_fresh_coupling(task: InclusionTask, state: LagrangianState) -> LagrangianState:
    objective, current = state.objective, state.current
    if objective.coupling is None or not current.mispredicted or state.coupling_age < _COUPLING_LIFE:
        return state
    rows = adversary_rows(task, current.point.y, objective.free)
    coupling = None if rows is None else rows[:, : objective.free]
    return state._replace(objective=objective._replace(coupling=coupling), coupling_age=0)


def _with_new_centre(task: InclusionTask, state: LagrangianState, earliness: float) -> LagrangianState:
    """p moves to y once φ is within ‖y − p‖²/σ of its minimum, and σ doubles if that gains too little."""
    objective, current = state.objective, state.current
    sizes = (vector_norm(current.response - objective.centre), vector_norm(current.gradient))
    residual, gradient = float(sizes[0]) / objective.step, float(sizes[1])
    least = min(state.least_curvature, state.curvature)
    if not residual or gradient > residual * (earliness * objective.step * least) ** 0.5:
        return state
    # A larger σ makes φ harder, and magnifies the rounding in F.
    slow = residual > max(0.5 * state.dual_residual, 3 * gradient)
    objective = objective._replace(centre=current.response, step=objective.step * (2 if slow else 1))
    return state.with_objective(task, objective)._replace(dual_residual=residual)


def start_for_newton(task: InclusionTask, state: LagrangianState) -> Tensor | None:
    point = state.current.point
    return point.y if vector_norm(point.v) <= 0.01 * state.first_residual else task.start
