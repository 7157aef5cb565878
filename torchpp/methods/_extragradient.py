"""The paper's Algorithm 2."""

from dataclasses import dataclass

from torch import Tensor

from torchpp._batch import dot
from torchpp._problems.task import Task, Triple
from torchpp.methods._base import Goal
from torchpp.methods._short_steps import ShortSteps


@dataclass(frozen=True, kw_only=True)
class Extragradient(ShortSteps):
    """The strongly convergent inertial extragradient method, for a Lipschitz F on a set.

    It takes the same arguments as `Tseng`.
    """

    def _prepare(self, task: Task, goal: Goal) -> Task:
        if not task.is_variational_inequality():
            raise ValueError("Extragradient needs B to be a set or None. For a proximal term use Tseng.")
        return super()._prepare(task, goal)

    def _triple(self, task: Task, centre: Tensor, step: Tensor) -> tuple[Triple, Tensor]:
        y = task.resolvent(centre - step * task.operator(task.project_to_domain(centre)), step)
        force = task.operator(y)
        shifted = centre - step * force
        corrected = task.resolvent(shifted, step)
        q = (shifted - corrected) / step
        return Triple(y, force + q, dot(q, corrected - y).clamp(min=0)), force
