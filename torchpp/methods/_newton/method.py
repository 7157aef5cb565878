"""The method: damped Newton steps on v + τ(y − x₀) + ρ(y − w) = 0."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, norm
from torchpp._problems.inclusion_task import InclusionTask
from torchpp._problems.task import Claim, Task, Triple
from torchpp._status import Status
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._newton.linear_model import LinearModel, System
from torchpp.methods._newton.normal_map import Point, evaluate
from torchpp.methods._newton.path import Path
from torchpp.methods._newton.short_steps import Burst
from torchpp.methods._relative_error import passes_relative_test


class K:
    rho0 = 0.1
    sigma = 0.7
    record = 0.5
    back = 0.3
    tmin = 0.02
    eta = 0.1
    trust = 0.3
    fast = 0.03
    slow = 0.5
    grow = 4.0
    tries = 12
    eta_rho = 0.3
    gam = 1.0
    mem = 0.0
    decay = 0.5


class _Search(NamedTuple):
    direction: Tensor
    length: Tensor
    left: Tensor
    """The fraction of the residual that the linear solve left."""
    wanted: Tensor
    """Where a new direction is needed."""
    taped: Tensor
    """Where the last trial became the current point."""
    trusted: Tensor
    forcing: Tensor


class _Proximal(NamedTuple):
    centre: Tensor
    damping: Tensor
    record: Tensor
    steps: Tensor
    ceiling: Tensor


class _State(NamedTuple):
    goal: Goal
    model: LinearModel
    point: Point
    previous: Tensor
    gamma: Tensor
    slope: Tensor
    path: Path
    proximal: _Proximal
    search: _Search
    burst: Burst
    failed: Tensor
    bursting: bool = False
    newton: bool = True


@dataclass(frozen=True)
class Newton(Method[_State]):
    """The default for every problem but a matrix game. It needs no step size and no Lipschitz constant."""

    _max_steps: ClassVar[int] = 2_000
    _max_block: ClassVar[int] = 1

    def _prepare(self, task: Task, goal: Goal) -> Task:
        return _inclusion(task)

    def _init(self, task: Task, goal: Goal) -> _State:
        task = _inclusion(task)
        gamma = task.short_step()
        model = LinearModel(task)
        u = task.anchor
        if task.start is not None:
            u = task.start - gamma * task.operator(task.project_to_domain(task.start)).nan_to_num(
                0.0, 0.0, 0.0
            )
        point = model.evaluate(u, gamma)
        good = norm(point.v).isfinite()
        if not good.all():
            inner = task.inner_point()
            task.remeasure(inner, ~good)
            point = choose(good, point, evaluate(task, inner, gamma))
        slope = 0.5 / gamma
        zero = torch.zeros_like(gamma)
        pull = 0.1 * slope if goal.nearest else zero
        damping = K.rho0 * slope
        if task.start is not None:
            damping = damping.minimum(norm(point.v) / norm(point.y).clamp(min=1))
        record = norm(point.v + pull * (point.y - task.anchor))
        yes = zero == 0
        search = _Search(torch.zeros_like(u), zero, zero, yes, good, yes, zero + K.eta)
        proximal = _Proximal(point.y, damping, record, zero, zero)
        return _State(
            goal,
            model,
            point,
            point.y,
            gamma,
            slope,
            Path.begin(pull),
            proximal,
            search,
            Burst.idle(point.y, gamma),
            ~yes,
        )

    def _plan(self, task: Task, state: _State) -> _State:
        task = _inclusion(task)
        search, point, prox = state.search, state.point, state.proximal
        short = state.burst.left > 0
        wanted = search.wanted & ~short
        flags = torch.cat(
            [wanted, wanted & ~search.taped, wanted & ~search.trusted, state.failed, short, ~short], -1
        )
        needed, untaped, doubted, suspect, bursting, newton = flags.any(0).tolist()
        state = state._replace(bursting=bursting, newton=newton)
        if not needed:
            return state
        reach = norm(point.y).clamp(min=1)
        gamma = (K.gam / (state.slope + prox.damping + state.path.pull)).minimum(
            10 * reach / norm(point.force)
        )
        gamma = gamma.where(wanted, state.gamma)
        residual = _residuals(task, state, point)[1]
        size = norm(residual)
        accuracy = state.path.accuracy.where(state.path.pull > 0, state.goal.tol * task.gauge.scale)
        goal = search.forcing.maximum(0.2 * accuracy / size).clamp(max=0.5)
        residual = residual.where(wanted & size.isfinite(), 0.0)
        system = System(point, gamma, prox.damping + state.path.pull, residual, goal)
        direction, left = state.model.solve(system, taped=not untaped, trusted=not doubted, suspect=suspect)
        fresh = search._replace(
            direction=direction.nan_to_num(0.0, 0.0, 0.0), length=torch.ones_like(left), left=left
        )
        return state._replace(gamma=gamma, search=choose(wanted, fresh, search))

    def _step(self, task: Task, state: _State) -> _State:
        task = _inclusion(task)
        before = state
        if state.newton:
            state = _newton_step(task, state)
        if state.bursting:
            short = before.burst.left > 0
            burst, point = before.burst.run(task, before.point, before.path.pull)
            size = norm(point.v + before.path.pull * (point.y - task.anchor))
            prox = before.proximal._replace(
                centre=point.y, damping=0.1 / burst.step, record=size, steps=0 * size, ceiling=0 * size
            )
            search = before.search._replace(wanted=short, taped=~short, trusted=~short)
            state = choose(
                short,
                before._replace(point=point, proximal=prox, search=search, burst=burst, slope=1 / burst.step),
                state,
            )
        state = state._replace(previous=before.point.y)
        if state.goal.nearest:
            point = state.point
            size = norm(point.v + state.path.pull * (point.y - task.anchor))
            stuck = state.failed & (size < 16 * task.rounding(norm(point.y)))
            path, moved = state.path.follow(task, point.y, size, state.goal.tol, stuck)
            size = norm(point.v + path.pull * (point.y - task.anchor))
            prox = state.proximal
            prox = choose(
                moved,
                _Proximal(
                    point.y,
                    prox.damping.minimum(path.pull).maximum(path.least_damping),
                    size,
                    0 * size,
                    0 * size,
                ),
                prox,
            )
            state = state._replace(
                path=path, proximal=prox, search=state.search._replace(wanted=state.search.wanted | moved)
            )
        return state

    def _review(self, task: Task, state: _State) -> tuple[_State, Progress]:
        task = _inclusion(task)
        point, pull = state.point, state.path.pull
        triple = Triple.exact(point.y, point.v)
        status = torch.full_like(pull, Status.RUNNING, dtype=torch.int64)
        if state.bursting:
            status = state.burst.verdict(task, point)
        far = norm(point.y) > norm(task.anchor).clamp(min=1) * torch.finfo(pull.dtype).max ** 0.25
        status = status.masked_fill(far, Status.DIVERGED).masked_fill(
            ~norm(triple.v).isfinite(), Status.NOT_FINITE
        )
        centre = task.anchor.where(pull > 0, state.proximal.centre)
        step_length = 1 / pull.where(pull > 0, state.proximal.damping)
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


def _residuals(task: InclusionTask, state: _State, point: Point) -> tuple[Tensor, Tensor]:
    outer = point.v.addcmul(state.path.pull, point.y - task.anchor) if state.goal.nearest else point.v
    return outer, outer.addcmul(state.proximal.damping, point.y - state.proximal.centre)


def _newton_step(task: InclusionTask, state: _State) -> _State:
    point, search, prox, gamma = state.point, state.search, state.proximal, state.gamma
    t = search.length
    trial = state.model.evaluate(point.unknown(gamma).addcmul(t, search.direction), gamma)
    miss = state.model.learn(point, trial)
    old_outer, old = map(norm, _residuals(task, state, point))
    outer, new = map(norm, _residuals(task, state, trial))
    moved, offset = norm(trial.y - point.y), norm(trial.y - prox.centre)
    secant = (norm(trial.force - point.force) / moved).nan_to_num(0.0, 0.0)

    better = outer < K.record * prox.record
    accepted = (new < (1 - 1e-2 * t) * old.maximum(prox.ceiling)) | better
    solved = accepted & (better | (new <= K.sigma * prox.damping * offset))
    surprise = (new / old - search.left).abs().where(t == 1, 1.0)
    trusted = search.trusted if miss is None else miss <= K.trust * t * old
    steps = prox.steps + 1
    exact = search.left > 0
    retry = ~accepted & ~trusted & ~exact & search.trusted
    failed = ~solved & ~retry & ((~accepted & (t * K.back < K.tmin)) | (steps >= K.tries * 2))

    point = choose(accepted, trial, point)
    outer = outer.where(accepted, old_outer)
    shrink = torch.where(
        steps == 1, surprise.clamp(K.fast, K.slow), torch.where(steps <= 3, K.slow, 1.0).to(t)
    )
    shrink = shrink.where(search.left < 0.5, 1.0)
    eps = torch.finfo(t.dtype).eps
    floor = state.path.least_damping.maximum(0.01 * state.path.pull).clamp(
        min=torch.finfo(t.dtype).tiny ** 0.9
    )
    lower = (prox.damping * shrink).maximum(floor)
    higher = (K.grow * prox.damping).maximum((old / norm(search.direction)).nan_to_num(0.0, 0.0))
    restart = solved | failed
    fresh = _Proximal(
        point.y, lower.where(solved, higher), outer.minimum(prox.record), 0 * steps, K.mem * outer
    )
    ceiling = (prox.ceiling * 0.5).where(accepted, prox.ceiling)
    prox = choose(restart, fresh, prox._replace(steps=steps, ceiling=ceiling))
    slope = secant.maximum(K.decay * state.slope).where(accepted, state.slope)
    stalled = failed & (higher > 4 * state.slope + 4 * state.path.pull)
    forcing = surprise.maximum(K.eta_rho * prox.damping * moved / old).nan_to_num(1.0).clamp(1e-4, K.eta)
    search = search._replace(
        length=t * K.back,
        wanted=accepted | failed | retry,
        taped=accepted,
        trusted=trusted & ~failed,
        forcing=forcing,
    )
    burst = state.burst.begin(stalled, point.y, gamma)
    return state._replace(point=point, slope=slope, proximal=prox, search=search, burst=burst, failed=failed)


def _inclusion(task: Task) -> InclusionTask:
    if not isinstance(task, InclusionTask):
        raise ValueError("Newton solves an Inclusion or a Game. Leave out method to get one that fits.")
    return task
