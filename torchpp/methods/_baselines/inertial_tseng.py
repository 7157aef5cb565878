"""The paper's baseline, IneFBF."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchpp._batch import choose
from torchpp._problems.task import Claim, Task, Triple
from torchpp.methods._base import Goal, Method, Progress, refuse_nearest
from torchpp.methods._paper.outer import Trial
from torchpp.methods._paper.short_steps import StepSize, check_step_settings, task_for_constant
from torchpp.methods._paper.tseng import tseng_trial
from torchpp.methods._settings import Schedule, freeze_numbers, value_at


class InertialState(NamedTuple):
    k: int
    x: Tensor
    previous: Tensor
    trial: Trial
    step_size: StepSize


@dataclass(frozen=True, kw_only=True)
class InertialTseng(Method[InertialState]):
    """Tseng's method with inertia and no anchor. It finds some solution, so it needs `select="any"`.

    Source: Alves and Marcavillaca, Set-Valued and Variational Analysis, 2020, Algorithm 3.

    Args:
        alpha: Inertia below 1, or a function of k. Convergence is known only for small values.
        sigma: As for `Tseng`.
        lipschitz: As for `Tseng`.

    Example:
        ```python
        import torch, torchpp

        problem = torchpp.Inclusion(lambda z: z - 1, torchpp.sets.Box(0, 2, shape=3))
        method = torchpp.methods.InertialTseng()
        print(torchpp.solve(problem, torch.zeros(3), method=method, select="any", tol=1e-3).point)
        ```
    """

    alpha: Schedule = 0.0
    sigma: float = 0.9
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        value_at(self.alpha, 0, "alpha", below=1)
        check_step_settings(self.sigma, self.lipschitz)
        freeze_numbers(self, "alpha", "sigma", "lipschitz")

    def _prepare(self, task: Task, goal: Goal) -> Task:
        refuse_nearest(self, goal)
        return task_for_constant(task, self.lipschitz)

    def _init(self, task: Task, goal: Goal) -> InertialState:
        x = task.anchor if task.start is None else task.start
        return InertialState(0, x, x, Trial.blank(task), StepSize.begin(task, self.sigma, self.lipschitz))

    def _step(self, task: Task, state: InertialState) -> InertialState:
        x, step = state.x, state.step_size.step
        w = x + value_at(self.alpha, state.k, "alpha", below=1) * (x - state.previous)
        y, v, force = tseng_trial(task, w, step)
        trial, step_size = state.step_size.test(
            Triple.exact(y, v), w, force, self.sigma, given=self.lipschitz is not None
        )
        # w − λv is y − λ(F(y) − F(w)).
        following = choose(trial.accepted, w - step * v, x)
        return InertialState(
            state.k + 1, following, choose(trial.accepted, x, state.previous), trial, step_size
        )

    def _review(self, task: Task, state: InertialState) -> tuple[InertialState, Progress]:
        status = state.step_size.status(self.lipschitz)
        return state, state.trial.progress(Claim(state.trial.triple), state.x, state.previous, status)
