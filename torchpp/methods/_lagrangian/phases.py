"""When `AugmentedLagrangian` adds the anchor's term, drops it, offers its point, or gives up.

The term τ(z − x₀) leads to the nearest solution, and its v gives the cut that proves it.
"""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._batch import dot
from torchpp._problems.general.accuracy import error_limit
from torchpp._problems.general.task import InclusionTask
from torchpp._problems.task import Triple, default_tol
from torchpp.methods._lagrangian.state import LagrangianState, Phase

PATIENCE = 300
"""The steps within which the residual must halve."""
_PATIENCE_AT_ROUNDING = 25
_REFUSALS = 2
_MIXING = 0.05


def assessed(task: InclusionTask, state: LagrangianState, move: Tensor) -> LagrangianState:
    """In the phase that follows from the residual. `move` is the last one of x."""
    point, weight, goal = state.current.point, state.objective.anchor_weight, state.goal
    back, dtype = point.y - task.anchor, point.y.dtype
    v = point.v.add(back, alpha=weight)
    sizes = [*map(vector_norm, (v, back, point.y, move)), v.abs().amax()]
    sizes += [each.squeeze() for each in (task.rounding(sizes[2]), goal.tol, error_limit(goal.tol, dtype))]
    residual, distance, length, moved, entry, rounding, tol, limit = torch.stack(sizes).tolist()
    if residual < state.record / 2:
        state = state._replace(record=residual, idle=0)
    # The task's rounding is only an estimate, so a residual above it gets longer.
    patience = _PATIENCE_AT_ROUNDING * (1 if state.record <= rounding / 4 else 3)
    rounded = state.idle >= patience and state.record <= 4 * rounding
    if state.idle >= PATIENCE and not rounded:
        return state._replace(phase=int(Phase.FAILED))
    allowed, reach = _allowed_excess(tol, dtype, distance, length), max(length, 1)
    # Below this, rounding would blur the direction of the cut.
    least_weight = 3 * rounding / distance if distance else 0.0

    if state.phase == Phase.APPROACHING:
        # τ moves the solution towards the anchor by at most τ/curvature of the distance.
        share = 0.3 * allowed / max(distance, allowed)
        weight = max(share * min(state.least_curvature, state.curvature), least_weight)
        return _anchored(task, state, weight) if rounded or residual <= 3 * weight * distance else state
    if state.phase == Phase.ANCHORED:
        # Along a set of solutions the point is residual/τ from the nearest.
        near = min(0.1 * min(tol, default_tol(dtype)) ** 0.5 * reach, 0.01 * distance)
        cut = Triple.exact(point.y, point.v)
        if residual <= weight * near:
            return _anchored(task, state._replace(path_end=cut, last_weight=weight), 0.0)
        if state.record > 4 * rounding:
            return state
        cut = cut if state.averaged is None else _mixed(state.averaged, cut)
        residual = float(vector_norm(cut.v.add(cut.y - task.anchor, alpha=weight)))
        if state.idle < 5 * _PATIENCE_AT_ROUNDING and residual > weight * max(near, 0.02 * distance):
            return state._replace(averaged=cut)
        return _anchored(task, state._replace(path_end=cut, last_weight=weight, averaged=None), 0.0)

    excess = residual / (goal.atol or tol * float(task.scale.size))
    if goal.atol is None:
        excess = max(excess, entry / (0.1 * min(tol, limit / 30) * state.curvature), 30 * moved / limit)
    if not (rounded or excess * 8**state.refusals <= 1):
        return state
    if state.path_end is not None and distance - task.distance_to_cut(state.path_end, point.step) > allowed:
        if state.last_weight > 8 * least_weight and state.refusals < _REFUSALS:
            return _anchored(task, state._replace(refusals=state.refusals + 1), state.last_weight / 4)
        # At the end the solver tests nearness by the Jacobian.
        return state._replace(phase=int(Phase.AT_LIMIT))
    return state._replace(phase=int(Phase.AT_LIMIT if rounded else Phase.FINISHED))


def after_refusal(state: LagrangianState) -> LagrangianState:
    """The solver has tested the point, and wants a better one."""
    phase = Phase.FINISHING if state.refusals < _REFUSALS else Phase.FAILED
    return state._replace(phase=int(phase), refusals=state.refusals + 1)


def _anchored(task: InclusionTask, state: LagrangianState, weight: float) -> LagrangianState:
    state = state.with_objective(task, state.objective._replace(anchor_weight=weight))
    return state._replace(phase=int(Phase.ANCHORED if weight else Phase.FINISHING), record=math.inf, idle=0)


def _mixed(old: Triple, new: Triple) -> Triple:
    """A running mean, which is a triple by the transportation formula. It has far less of v's rounding."""
    epsilon = (1 - _MIXING) * (old.epsilon + _MIXING * dot(new.y - old.y, new.v - old.v).abs())
    return Triple(old.y.lerp(new.y, _MIXING), old.v.lerp(new.v, _MIXING), epsilon)


def _allowed_excess(tol: float, dtype: torch.dtype, distance: float, length: float) -> float:
    """What the solver's test of nearness lets the distance from the anchor exceed its bound by."""
    eps = torch.finfo(dtype).eps
    blur = min(4 * eps / max(tol, default_tol(dtype)), 0.05) ** 2
    return float(0.1 * max(tol, 100 * eps) ** 0.5 * max(length, 1) + blur * distance)
