"""The paper's Algorithm 2."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpp._batch import dot
from torchpp._problems.task import Kind, Task, Triple
from torchpp.methods._base import Goal
from torchpp.methods._paper.short_steps import ShortSteps
from torchpp.methods._paper.tseng import tseng_trial


@dataclass(frozen=True, kw_only=True)
class Extragradient(ShortSteps):
    """The strongly convergent inertial extragradient method, for a Lipschitz F on a set.

    Source: Alves, Navarro Caballero, Geremia and Marcavillaca, Algorithm 2, after Korpelevich (1976).

    Args:
        alpha: As for `Tseng`.
        beta: As for `Tseng`.
        sigma: As for `Tseng`.
        lipschitz: As for `Tseng`.

    Example:
        ```python
        import torch, torchpp

        problem = torchpp.Inclusion(lambda z: z - 1, torchpp.sets.Box(0, 2, shape=3))
        method = torchpp.methods.Extragradient()
        print(torchpp.solve(problem, torch.zeros(3), method=method, tol=0.01).point)
        ```
    """

    _fits = (Kind.INCLUSION, Kind.MATRIX)

    def _prepare(self, task: Task, goal: Goal) -> Task:
        if not task.is_variational_inequality():
            raise ValueError("Extragradient needs B to be a set or None. For a proximal term use Tseng.")
        return super()._prepare(task, goal)

    def _triple(self, task: Task, centre: Tensor, step: Tensor, last: Triple) -> tuple[Triple, Tensor]:
        y, v, force = tseng_trial(task, centre, step)
        shifted = centre - step * force
        corrected = task.resolvent(shifted, step)
        q = (shifted - corrected) / step
        epsilon = dot(q, corrected - y)
        # ε is a product with a large q, so it loses its digits when v has lost only half. From there on
        # Tseng's triple for the same y, which needs no ε, makes the cut.
        rounding = 4 * torch.finfo(y.dtype).eps * (dot(q, q) * dot(y, y)).sqrt()
        cancelled = 100 * step * rounding > dot(y - centre, y - centre)
        return Triple(
            y, v.where(cancelled, force + q), epsilon.where(~cancelled & (epsilon > rounding), 0.0)
        ), force
