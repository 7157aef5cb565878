"""The cheap steps that come before Newton's, and end a solve that needs no more.

To show a solution to be the nearest they first solve F + τ(· − x₀) for one small τ, whose v gives the cut.
Along a set of many solutions they would take 1/τ steps, so such a problem goes on to Newton's path.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from operator import methodcaller
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._batch import largest, norm
from torchpp._problems.general.accuracy import ALWAYS_DENSE, error_limit
from torchpp._problems.general.linearisation import LARGE_BATCH
from torchpp._problems.general.splitting import STEP_SHARE, Iteration, Pace, SharedInverse, SplitPoint
from torchpp._problems.general.task import InclusionTask
from torchpp._problems.task import Claim, Triple, default_tol
from torchpp._status import Status
from torchpp.methods._base import Goal, Progress
from torchpp.methods._newton.history import AndersonHistory
from torchpp.methods._newton.linear_model import LinearModel
from torchpp.operators._jacobians import random_signs

_LARGE_BATCH = 32
"""In a smaller batch of tiny problems, Newton's dense steps cost about as little as these."""
_BALANCE = 0.4
"""Of tol·slope: the largest entry of v that passes the test of each coordinate, if the rows are alike."""
_REFUSALS = 2
"""How often the goal is tightened after the solver has refused a point."""


class Standing(IntEnum):
    STEPPING = 0
    FINISHED = 1
    """Every element has met its goal."""
    TOO_SLOW = 2


class FirstOrderState(NamedTuple):
    goal: Goal
    model: LinearModel
    """For Newton's steps, if they follow."""
    history: AndersonHistory
    point: SplitPoint
    """Its force and v include the anchor's term."""
    previous: Tensor
    gamma: Tensor
    anchor_weight: Tensor | None
    """τ, until the cut has been made."""
    path_end: Triple | None
    """The point of that cut."""
    first_residual: Tensor
    excess: Tensor
    """The residual as a multiple of its goal."""
    running: Tensor
    pace: Pace
    shared: bool
    standing: int = int(Standing.STEPPING)
    unassessed: int = 0
    """The iterations that `pace` has yet to take in."""
    rounds: int = 0
    refusals: int = 0
    offered: bool = False
    """Whether the solver has seen the points that have met their goal."""
    shortened: bool = False


def suits(task: InclusionTask) -> bool:
    batch, dimension = task.anchor.shape
    return task.has_operator() and (dimension > ALWAYS_DENSE or batch >= _LARGE_BATCH)


def begin(task: InclusionTask, goal: Goal) -> FirstOrderState:
    shared, weight = task.shared_jacobian(), None
    y, force, normal = task.step_from(task.anchor if task.start is None else task.start)
    if shared is not None and goal.nearest and shared.modulus is None:
        shared = None
    gamma = _typical_step(task, y, force) if shared is None else shared.gamma.expand(len(y), 1)
    if goal.nearest:
        # The cut falls short by about τ/modulus of the distance, which must be within the solver's allowance.
        eps = torch.finfo(gamma.dtype).eps
        blur = (4 * eps / goal.tol.clamp(min=default_tol(gamma.dtype))).clamp(max=0.05).square()
        weight = (0.1 * goal.tol.clamp(100 * eps, default_tol(gamma.dtype)).sqrt() + blur) / (20 * gamma)
        if shared is not None and shared.modulus is not None:
            weight = weight * (20 * gamma * shared.modulus).clamp(max=10) / 2
            shared.shift = weight.amin()
    force = force if weight is None else force.addcmul(weight, y - task.anchor)
    point = SplitPoint(y.addcmul(gamma, normal), y, force, force + normal)
    residual = vector_norm(point.v, dim=-1, keepdim=True)
    running = torch.ones_like(residual, dtype=torch.bool)
    state = FirstOrderState(
        goal,
        LinearModel(task),
        AndersonHistory(),
        point,
        point.y,
        gamma,
        weight,
        None,
        residual,
        residual,
        running,
        Pace(0.0),
        shared is not None,
    )
    return _aimed(task, state)


def _typical_step(task: InclusionTask, y: Tensor, force: Tensor) -> Tensor:
    """From F's slope in a random direction. The task's is along F, which favours the few steepest ones.

    The acceleration copes with those, if the step is no more than twice as long as they allow.
    """
    move = random_signs(y, 2) * (0.1 * norm(y).clamp(min=1) / y.shape[-1] ** 0.5)
    other = task.confine(task.B, y + move)
    shortest = 2 * STEP_SHARE * task.short_step()
    typical = STEP_SHARE * norm(other - y) / norm(task.operator(other) - force)
    return typical.fmax(shortest).minimum(2 * shortest)


def _splitting(task: InclusionTask, gamma: Tensor, weight: Tensor | None, shared: bool) -> Iteration:
    def pulled(F: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        return F if weight is None else lambda y: F(y).addcmul(weight, y - task.anchor)

    interval = task.interval()
    resolvent = partial(task.resolvent, step=gamma) if interval is None else methodcaller("clamp", *interval)
    splitting = Iteration(pulled(task.operator), resolvent, gamma, passing=pulled(task.passing_operator))
    jacobian = task.shared_jacobian() if shared else None
    if jacobian is None:
        return splitting
    reflect = torch.abs if interval == (0, torch.inf) else lambda u: u.lerp(resolvent(u), 2)
    return splitting._replace(shared=SharedInverse(jacobian.inverse.T, jacobian.reflection.T, reflect))


def _excess(task: InclusionTask, state: FirstOrderState) -> Tensor:
    """Zero for an element that has ended."""
    goal, (_, y, _, v), slope = state.goal, state.point, STEP_SHARE / state.gamma
    if state.shortened:
        slope = slope / 3
    residual, reach = vector_norm(v, dim=-1, keepdim=True), vector_norm(y, dim=-1, keepdim=True)
    rounding = 4 * torch.finfo(y.dtype).eps * slope * reach
    if state.anchor_weight is not None:
        # Along a set of solutions the point is residual/τ from the nearest.
        distance = vector_norm(y - task.anchor, dim=-1, keepdim=True).maximum(residual / slope)
        near = error_limit(goal.tol.clamp(max=default_tol(y.dtype)), y.dtype) / 3 * reach.clamp(min=1)
        near = (near / 3 if y.dtype == torch.float64 else near).maximum(
            (rounding / state.anchor_weight).minimum(0.01 * reach.clamp(min=1))
        )
        # A definite Jacobian leaves no such set, so only the direction of the cut matters.
        definite = state.shared and y.dtype != torch.float64
        excess = residual / (
            state.anchor_weight * (0.03 * distance if definite else near.minimum(0.02 * distance))
        )
    elif goal.atol is not None:
        excess = residual / goal.atol
    else:
        limit = error_limit(goal.tol, y.dtype)
        bound = goal.tol * task.scale.size.minimum(0.7 * slope * reach.clamp(min=1))
        if (modulus := task.modulus()) is not None:
            # Where the modulus can prove the point accurate, the solver's test is a short one.
            bound = bound.minimum((0.5 * limit * modulus).maximum(2 * rounding))
        entry = _BALANCE * goal.tol.minimum(limit / 30) * slope
        entry = entry.add(rounding, alpha=2 / y.shape[-1] ** 0.5)
        excess = (residual / bound).maximum(largest(v.abs()) / entry)
    return (excess * 4**state.refusals).masked_fill_((residual == 0) | ~state.running, 0)


def _aimed(task: InclusionTask, state: FirstOrderState) -> FirstOrderState:
    """With the excess over the present goal, and what follows from it."""
    excess = state.excess if state.unassessed else _excess(task, state)
    worst = Pace.at(excess).excess
    pace = (
        state.pace.after(state.unassessed, worst) if state.unassessed else state.pace._replace(excess=worst)
    )
    standing = (
        Standing.FINISHED if worst <= 0 else Standing.TOO_SLOW if pace.is_hopeless else Standing.STEPPING
    )
    state = state._replace(excess=excess, pace=pace, standing=int(standing), unassessed=0, offered=False)
    if standing != Standing.FINISHED or state.anchor_weight is None:
        return state
    u, y, force, v = state.point
    pull = state.anchor_weight * (y - task.anchor)
    point = SplitPoint(u, y, force - pull, v - pull)
    # Along a set of solutions the old differences would extrapolate rounding by 1/τ.
    state.history.interrupt(keep=state.shared)
    return _aimed(task, state._replace(point=point, anchor_weight=None, path_end=Triple.exact(y, point.v)))


def assessed(task: InclusionTask, state: FirstOrderState) -> FirstOrderState:
    """This syncs with the host, once after each step."""
    return _aimed(task, state) if state.unassessed else state


def plan(task: InclusionTask, state: FirstOrderState) -> FirstOrderState | None:
    """None if Newton's steps must take over."""
    state = assessed(task, state)
    if state.standing == Standing.FINISHED and state.offered:
        if state.refusals == _REFUSALS:
            return None
        state = _aimed(task, state._replace(refusals=state.refusals + 1))
    if state.standing == Standing.TOO_SLOW:
        if state.shared or state.shortened or state.point.u.numel() < LARGE_BATCH:
            return None
        state = _with_shorter_steps(task, state)
    task.note_splitting_step(state.gamma)
    splitting = _splitting(task, state.gamma, None, state.shared)
    return state._replace(rounds=state.pace.rounds(splitting.round_length(state.point.u)))


def _with_shorter_steps(task: InclusionTask, state: FirstOrderState) -> FirstOrderState:
    """Newton's steps are so dear on a large batch that steps which may be unstable get a second try."""
    (_, y, force, v), gamma = state.point, state.gamma.where(state.excess <= 1, state.gamma / 3)
    state.history.interrupt(keep=False)
    point = SplitPoint(y.addcmul(gamma, v - force), y, force, v)
    return _aimed(task, state._replace(point=point, gamma=gamma, pace=Pace(0.0), shortened=True))


def step(task: InclusionTask, state: FirstOrderState) -> FirstOrderState:
    splitting = _splitting(task, state.gamma, state.anchor_weight, state.shared)
    moving = (state.excess > 1).to(state.gamma.dtype)
    differences = state.history.differences or splitting.history(state.point.u)
    point, state.history.differences = splitting.advance(state.point, state.rounds, differences, moving)
    iterations = state.rounds * splitting.round_length(point.u)
    state = state._replace(point=point, previous=state.point.y, unassessed=iterations)
    return state._replace(excess=_excess(task, state))


def may_end(state: FirstOrderState) -> bool:
    return state.anchor_weight is None and bool(state.excess.amax() <= 1)


def review(task: InclusionTask, state: FirstOrderState) -> tuple[FirstOrderState, Progress]:
    state = assessed(task, state)
    (_, y, _, v), gamma, weight = state.point, state.gamma, state.anchor_weight
    triple = Triple.exact(y, v if weight is None else v - weight * (y - task.anchor))
    cut = triple if state.path_end is None else state.path_end
    centre = y.addcmul(gamma, triple.v)
    # One test of the whole batch costs as much as one of a single element.
    waiting = ~(state.excess <= 1) | (state.standing == Standing.STEPPING or weight is not None)
    progress = Progress(
        Claim(triple, None if task.is_unique() else task.distance_to_cut(cut, gamma), step_length=gamma),
        iterate=y,
        previous=state.previous,
        centre=centre,
        step_length=gamma,
        accepted=torch.ones_like(waiting),
        status=torch.full_like(gamma, Status.RUNNING, dtype=torch.int64),
        provisional=waiting,
    )
    return state._replace(offered=state.standing == Standing.FINISHED), progress


def start_for_newton(task: InclusionTask, state: FirstOrderState) -> Tensor | None:
    """The present points if they are much better than the first. The path to the nearest begins anew."""
    residual = vector_norm(state.point.v, dim=-1, keepdim=True)
    better = (residual <= 1e-2 * state.first_residual) | ~state.running
    return state.point.y if not state.goal.nearest and better.all() else task.start
