"""The method, as the driver sees it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpp._problems.general.task import InclusionTask
from torchpp._problems.task import Claim, Task, Triple
from torchpp._status import Status
from torchpp.methods._base import Goal, Progress
from torchpp.methods._lagrangian import stepping
from torchpp.methods._lagrangian.state import LagrangianState, Phase
from torchpp.methods._lagrangian.stepping import free_coordinates
from torchpp.methods._newton.linear_model import LinearModel
from torchpp.methods._newton.method import Newton

_LARGE = 1024
"""Up to this dimension Newton can factorise the Jacobian."""
_LARGE_WITH_DATA = 32
"""Up to this one, a single pass gives it the Jacobian at little cost."""


@dataclass(frozen=True)
class AugmentedLagrangian(Newton):
    """The default for a large `Game.saddle(f, sets)` whose first player has no set, such as a model.

    It is the method of multipliers (Rockafellar, 1976). If f is linear in y, but for a multiple of ‖y‖², the
    adversary's proximal step is one projection, and L-BFGS minimises the smooth function of x that is left.
    With `data`, the Hessian on a sample preconditions it. `Newton` takes over if f is of another form, or if
    the steps stall. It also solves a `Game` of one free player, and a `Gradient` with data and no B.

    Example:
        ```python
        import torch, torchpp

        points = torch.tensor([[0.0, 0], [2, 0], [1, 0.5]]).double()
        game = torchpp.Game.saddle(
            lambda x, y: y @ (x - points).square().sum(-1), [2, torchpp.sets.Simplex(3)]
        )
        print(torchpp.solve(game, method=torchpp.methods.AugmentedLagrangian()).strategies[0])  # (1, 0)
        ```
    """

    _superlinear = False

    def _prepare(self, task: InclusionTask, goal: Goal) -> Task:
        if free_coordinates(task) is None:
            raise ValueError(
                "AugmentedLagrangian needs one Game.saddle, not a batch, whose first player has no set and "
                "no shared constraint. Leave out method."
            )
        return task

    def _init(self, task: InclusionTask, goal: Goal) -> Any:
        goal = goal._replace(nearest=goal.nearest and not task.is_unique())
        return stepping.begin(task, goal, LinearModel(task))

    def _plan(self, task: InclusionTask, state: Any) -> Any:
        if isinstance(state, LagrangianState):
            if (state := stepping.plan(task, state)).phase != Phase.FAILED:
                return state
            start = stepping.start_for_newton(task, state)
            state = self._begin(task, state.goal, state.model, start)._replace(running=state.running)
        return super()._plan(task, state)

    def _step(self, task: InclusionTask, state: Any) -> Any:
        return (
            stepping.step(task, state) if isinstance(state, LagrangianState) else super()._step(task, state)
        )

    def _quiet(self, task: InclusionTask, state: Any, watched: bool) -> bool:
        if isinstance(state, LagrangianState):
            return not (watched or state.phase in (Phase.FINISHED, Phase.AT_LIMIT))
        return super()._quiet(task, state, watched)

    def _review(self, task: InclusionTask, state: Any) -> tuple[Any, Progress]:
        if not isinstance(state, LagrangianState):
            return super()._review(task, state)
        point = state.current.point
        triple = Triple.exact(point.y, point.v)
        bound = task.distance_to_cut(state.path_end or triple, point.step) if state.goal.nearest else None
        status = Status.PRECISION_LIMIT if state.phase == Phase.AT_LIMIT else Status.RUNNING
        length: Tensor = torch.full_like(point.step, state.objective.step)
        return state, Progress(
            Claim(triple, bound, step_length=point.step),
            iterate=point.y,
            previous=state.previous,
            centre=point.y.addcmul(length, point.v),
            step_length=length,
            accepted=torch.ones_like(state.running),
            status=torch.full_like(length, status, dtype=torch.int64),
            provisional=torch.full_like(state.running, state.phase != Phase.FINISHED),
        )


def suits(task: InclusionTask) -> bool:
    large = task.anchor.shape[-1] > (_LARGE if task.data is None else _LARGE_WITH_DATA)
    return large and free_coordinates(task) is not None
