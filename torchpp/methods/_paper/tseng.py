"""The paper's Algorithm 3."""

from dataclasses import dataclass

from torch import Tensor

from torchpp._problems.task import Task, Triple
from torchpp.methods._paper.short_steps import ShortSteps


def tseng_trial(task: Task, centre: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One forward-backward-forward trial from `centre`: y, a v in (F + B)(y), and F(y)."""
    shifted = centre.addcmul(step, task.operator(task.project_to_domain(centre)), value=-1)
    y = task.resolvent(shifted, step)
    force = task.operator(y)
    # The paper's F(y) − F(w') + (w̃ − y)/λ, arranged so that a step lost to rounding cannot make v zero.
    return y, force.addcdiv(shifted - y, step), force


@dataclass(frozen=True, kw_only=True)
class Tseng(ShortSteps):
    """The strongly convergent inertial forward-backward-forward method, for any Lipschitz F.

    Source: Alves, Navarro Caballero, Geremia and Marcavillaca, Algorithm 3, after Tseng (2000).

    Args:
        alpha: Inertia along the last step: any bounded non-negative number, or a function of k.
        beta: Inertia away from the anchor: 0, or a function of k whose squares have a finite sum.
        sigma: The relative error, between 0 and 1.
        lipschitz: F's constant L, for steps of σ/L. Without it the steps adapt.

    Example:
        ```python
        import torch, torchpp

        problem = torchpp.Inclusion(lambda z: z - 1, torchpp.sets.Box(0, 2, shape=3))
        method = torchpp.methods.Tseng()
        print(torchpp.solve(problem, torch.zeros(3), method=method, tol=0.01).point)
        ```
    """

    _exact_triples = True

    def _triple(self, task: Task, centre: Tensor, step: Tensor, last: Triple) -> tuple[Triple, Tensor]:
        y, v, force = tseng_trial(task, centre, step)
        return last._replace(y=y, v=v), force
