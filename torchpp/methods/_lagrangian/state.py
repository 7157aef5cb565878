"""What `AugmentedLagrangian` carries from one step to the next."""

import math
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from torchpp._problems.general.task import InclusionTask
from torchpp._problems.task import Triple
from torchpp.methods._base import Goal
from torchpp.methods._lagrangian.lbfgs import SecantPairs
from torchpp.methods._lagrangian.objective import Evaluation, Objective
from torchpp.methods._newton.linear_model import LinearModel


class Phase(IntEnum):
    APPROACHING = 0
    """For the nearest solution: until the residual is as small as the anchor's term will be."""
    ANCHORED = 1
    """With τ, whose v gives the cut."""
    FINISHING = 2
    FINISHED = 3
    AT_LIMIT = 4
    """Rounding allows no better point, or no sharper cut."""
    FAILED = 5


class LagrangianState(NamedTuple):
    goal: Goal
    model: LinearModel
    """For Newton's steps, if they follow."""
    objective: Objective
    current: Evaluation
    previous: Tensor
    pairs: SecantPairs
    running: Tensor
    phase: int
    first_residual: float
    curvature: float
    """Of φ, along the last move."""
    damping: float
    """Stands for the curvature that the sample misses."""
    least_curvature: float = math.inf
    dual_residual: float = 0.0
    """‖y − p‖/σ when p last moved."""
    record: float = math.inf
    """The residual when it last halved."""
    idle: int = 0
    """The steps since then."""
    coupling_age: int = 0
    refusals: int = 0
    averaged: Triple | None = None
    """Of the last points with this τ, once rounding limits each of them."""
    last_weight: float = 0.0
    """The τ of `path_end`."""
    path_end: Triple | None = None

    def with_objective(self, task: InclusionTask, objective: Objective) -> "LagrangianState":
        return self._replace(objective=objective, current=objective.from_call(task, self.current.point))
