"""The paper's Algorithm 1 around another method, which solves each proximal subproblem."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, norm
from torchpp._problems.general.inset import Inset
from torchpp._problems.general.task import InclusionTask
from torchpp._problems.task import Task, Triple
from torchpp._status import Status
from torchpp.methods._base import Goal, Method
from torchpp.methods._paper.outer import InnerStatus, Outer, OuterState, Trial
from torchpp.methods._paper.relative_error import passes_relative_test
from torchpp.methods._protocol import implementation
from torchpp.methods._settings import Schedule, value_at
from torchpp.operators._tape import CallCounter
from torchpp.sets._base import ConvexSet
from torchpp.terms._resolvent import Resolvent

_INNER_STEPS = 200
"""In one step. An inner method that needs more goes on from its best point in the next."""
_FIRST_ORDER_LENGTH = 100
"""The default λ·L around a first-order method, whose cost for one subproblem grows with it."""
_SUPERLINEAR = {True: (4e8, 1e-6), False: (4e4, 1e-3)}
"""The default λ·L and the relative error to aim for, in float64 or not.

J_λ(x₀) misses the nearest solution by 1/λ, and rounding moves it by eps·λ along the solutions. Algorithm 1 is
slow on loose triples, and a superlinear method makes them sharp in a step or two more.
"""


class NestedState(NamedTuple):
    y: Tensor | None
    """The last subproblem's best point."""
    status: Tensor
    notice: str | None


@dataclass(frozen=True, kw_only=True)
class Nested(Outer[NestedState]):
    inner: Method[Any]
    sigma: float
    step_length: Schedule | None

    _max_steps = 1_000
    _max_block = 1
    _drops_finished = False

    def _prepare(self, task: Task, goal: Goal) -> Task:
        return task.recentred()

    def _init_inner(self, task: Task) -> NestedState:
        return NestedState(
            task.start, torch.full_like(task.anchor[:, :1], Status.RUNNING, dtype=torch.int64), None
        )

    def _inner_status(self, task: Task, inner: NestedState) -> InnerStatus:
        return InnerStatus(inner.status, notice=inner.notice)

    def _try(self, task: Task, centre: Tensor, state: OuterState[NestedState]) -> tuple[Trial, NestedState]:
        longest, sharp = _SUPERLINEAR[centre.dtype == torch.float64]
        step = task.short_step() * (longest if self.inner._superlinear else _FIRST_ORDER_LENGTH)
        if self.step_length is not None:
            step = torch.full_like(step, value_at(self.step_length, state.k, "step_length", positive=True))
        if not state.trial.accepted.all():
            centre = choose(state.trial.accepted, centre, state.trial.centre)
            step = choose(state.trial.accepted, step, state.trial.step_length)
        aim = min(self.sigma, sharp) if self.inner._superlinear else self.sigma
        triple, status, notice = self._solve(task, centre, step, state.inner.y, aim)
        # A v that is all rounding points anywhere, so its cut needs a margin and cannot move the iterate.
        rounding = torch.finfo(step.dtype).eps * norm(triple.y).clamp(min=1) / task.short_step()
        drowned = norm(triple.v) <= rounding
        triple = triple._replace(epsilon=triple.epsilon + rounding * drowned)
        accepted = ~drowned & passes_relative_test(
            triple, centre, step, self.sigma, 1 + step / task.short_step()
        )
        status = status.masked_fill(drowned, Status.PRECISION_LIMIT)
        inner = NestedState(triple.y, status.masked_fill(accepted, Status.RUNNING), notice)
        return Trial(triple, centre, step, accepted), inner

    def _solve(
        self, task: Task, centre: Tensor, step: Tensor, start: Tensor | None, aim: float
    ) -> tuple[Triple, Tensor, str | None]:
        """The best triple of F + B that the inner method finds, and how that method stands."""
        whole, calls = _subproblem(task, centre, step, start), task.calls.count
        # The subproblem has one solution. Newton's path to the nearest is just the quickest way to it.
        method, goal = (
            implementation(self.inner, whole),
            Goal(self.inner._superlinear, 0 * step + torch.finfo(step.dtype).eps),
        )
        part, stiffness = method._prepare(whole, goal), 1 + step / task.short_step() / 256
        state, best = method._init(part, goal), None
        status, block = torch.full_like(step, Status.RUNNING, dtype=torch.int64), min(method._max_block, 10)
        running = status == Status.RUNNING
        for _ in range(_INNER_STEPS // block):
            state = method._plan(part, method._retire(state, running))
            for _ in range(block):
                state = method._step(part, state)
            state, progress = method._review(part, state)
            claim = progress.claim if progress.claim.trusted else whole.claim_at(progress.claim.triple.y)
            found, best = claim.triple, best or claim.triple
            best = choose(running & ~(norm(found.v).nan_to_num(torch.inf) > norm(best.v)), found, best)
            triple = best._replace(v=best.v - (best.y - centre) / step)
            status = progress.status.where(running, status)
            running = (
                (status == Status.RUNNING)
                & running
                & ~passes_relative_test(triple, centre, step, aim, stiffness)
            )
            if not running.any():
                break
        # The subproblem has counted the products with F's Jacobian too.
        task.calls.count = calls + whole.calls.count * task.has_operator()
        return triple, status, progress.notice


def _subproblem(task: Task, centre: Tensor, step: Tensor, start: Tensor | None) -> InclusionTask:
    """0 ∈ F(z) + (z − centre)/λ + B(z)."""

    def F(point: Tensor) -> Tensor:
        z = point.reshape(centre.shape)
        return (task.operator(z) + (z - centre) / step).reshape(point.shape)

    if isinstance(task, InclusionTask):
        return replace(
            task, F=F, anchor=centre, start=start, calls=CallCounter(), inset=Inset(), declared_modulus=None
        )
    B = _Strategies(task) if task.is_variational_inequality() else Resolvent(task.resolvent)
    return InclusionTask(F, B, None, centre, start, centre.shape[:1])


class _Strategies(ConvexSet):
    """The set of a game that is not an `Inclusion`."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self._task = task

    def _flat_project(self, z: Tensor) -> Tensor:
        return self._task.resolvent(z, torch.ones_like(z[:, :1]))
