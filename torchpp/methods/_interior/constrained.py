"""Interior-point steps for an inclusion whose constraints are rows."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose
from torchpp._complementarity.face import Optimum
from torchpp._complementarity.finish import CLOSE
from torchpp._complementarity.search import Ending, Search
from torchpp._problems.constrained.task import ConstrainedTask
from torchpp._problems.task import Claim
from torchpp._status import Status
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._newton import Newton
from torchpp.methods._newton.method import State as NewtonState
from torchpp.sets._row_set import UnsettledError, naming_conflicts

_MOST_FOR_NEWTON = {True: 300, False: 2_000}
"""Unknowns, by whether the problem is affine. Beyond this Newton's many projections take too long."""
_SETTLED, _ENOUGH_ATTEMPTS = 1e-12, 3
"""F may be infinite on the solution's face. Then a point this far along the path is the answer."""
_FAR_FROM_ROUNDING = 1e-4
_STALLED = (
    "The interior-point steps stalled. Check that F is monotone, and that F and any g are smooth. "
    "For kinks in F pass method=Newton(); write a maximum or an absolute value in g as several rows."
)


class ConstrainedState(NamedTuple):
    goal: Goal
    search: Search
    previous: Tensor
    reviewed: bool
    """Whether the solver has seen all that the search had to offer."""
    newton: NewtonState | None
    """Once `Newton` has taken over, for what the search could not solve."""


@dataclass(frozen=True)
class ConstrainedInteriorPoint(Method[ConstrainedState]):
    """Every step is a check: it waits for the device several times."""

    _max_steps: ClassVar[int] = 1_000
    _max_block: ClassVar[int] = 1
    _drops_finished: ClassVar[bool] = False

    def _init(self, task: ConstrainedTask, goal: Goal) -> ConstrainedState:
        search = task.searcher.begin()
        return ConstrainedState(goal, search, search.point.w, False, None)

    def _retire(self, state: ConstrainedState, running: Tensor) -> ConstrainedState:
        if state.newton is not None:
            return state._replace(newton=Newton()._retire(state.newton, running))
        return state._replace(search=state.search.only(running))

    def _plan(self, task: ConstrainedTask, state: ConstrainedState) -> ConstrainedState:
        if not state.reviewed:
            return state
        newton = state.newton or Newton()._init(task.plain, state.goal)
        return state._replace(newton=Newton()._plan(task.plain, newton))

    def _step(self, task: ConstrainedTask, state: ConstrainedState) -> ConstrainedState:
        if state.newton is not None:
            return state._replace(newton=Newton()._step(task.plain, state.newton))
        search = task.searcher.advance(state.search)
        assert task.plain.B is not None
        with naming_conflicts(task.plain.B, task.batch_shape):
            task.searcher.refuse_conflict(search)
        return state._replace(search=search, previous=state.search.point.w)

    def _quiet(self, task: ConstrainedTask, state: ConstrainedState, watched: bool) -> bool:
        if watched or state.newton is not None:
            return False
        search = state.search
        audited = not task.program.affine and bool((search.stage.steps % 8 == 2).any())
        under_way = not (search.ending + search.stage.attempts).all()
        return not audited and (under_way or not _is_ready(search).all())

    def _review(self, task: ConstrainedTask, state: ConstrainedState) -> tuple[ConstrainedState, Progress]:
        if state.newton is not None:
            newton, progress = Newton()._review(task.plain, state.newton)
            return state._replace(newton=newton), progress
        search, program = state.search, task.program
        point, weight, n = search.point, search.stage.anchor_weight, program.n
        interior = Optimum(
            point.w,
            search.side,
            torch.zeros_like(point.w),
            torch.zeros_like(point.w),
            task.searcher.units_of(search),
            search.merit,
            weight < 0,
        )
        exact = search.answer.error <= max(CLOSE, 30 * program.tolerance)
        status = torch.full_like(search.ending, Status.RUNNING).masked_fill(
            search.ending == Ending.UNBOUNDED, Status.DIVERGED
        )
        if (over := search.ending == Ending.DONE).any() and not _newton_may_follow(task, search, exact):
            stalled = over & (search.answer.error.minimum(search.merit) > _FAR_FROM_ROUNDING)
            status = status.masked_fill(over, Status.PRECISION_LIMIT).masked_fill(
                stalled, Status.INVALID_STEP
            )
        claim: Claim = task.claim_of(search.answer if exact.all() else choose(exact, search.answer, interior))
        progress = Progress(
            claim,
            iterate=point.w[:, :n],
            previous=state.previous[:, :n],
            centre=task.anchor.where(weight > 0, state.previous[:, :n]),
            step_length=1 / weight.where(weight > 0, search.rho * task.slope),
            accepted=exact,
            status=status,
            provisional=~_is_ready(search),
            notice=_STALLED if (status == Status.INVALID_STEP).any() else None,
        )
        return state._replace(reviewed=bool(search.ending.all())), progress


def _newton_may_follow(task: ConstrainedTask, search: Search, exact: Tensor) -> bool:
    program = task.program
    if program.n + program.m > _MOST_FOR_NEWTON[program.affine]:
        return False
    if program.feasible.curved is None or exact.all():
        return True
    # A kink of the set that stopped the search stops the projections there too.
    z = search.point.called.nan_to_num(0.0, 0.0, 0.0).to(task.anchor.dtype)
    step = (1 / task.slope).nan_to_num(1.0, 1.0).to(z.dtype)
    try:
        task.resolvent(z - step * task.operator(z), step)
    except UnsettledError:
        return False
    return True


def _is_ready(search: Search) -> Tensor:
    unfinishable = (
        (search.merit < _SETTLED) & (search.stage.attempts >= _ENOUGH_ATTEMPTS) & (search.answer.error > 1e-6)
    )
    return (search.ending != Ending.NONE) | (unfinishable & (search.stage.anchor_weight == 0))
