"""The adaptive golden ratio algorithm."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpp.methods._base import Method, Oracle
from torchpp.methods._baselines.step_size import inverse_slope
from torchpp.methods._settings import freeze_numbers, number

_GOLDEN = (1 + 5**0.5) / 2
_LONGEST = 1e6
"""The proof needs some bound on the step. This one, in first steps, is seldom met."""

State = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]
"""z, F(z), the average z̄, the next step λ, and θ: φ times the growth of the step."""


@dataclass(frozen=True, kw_only=True)
class GoldenRatio(Method[State]):
    """One call of F a step, and steps that grow where F is flat. It needs `select="any"`.

    F has to be Lipschitz only locally. Source: Malitsky, Mathematical Programming 184, 2020, Algorithm 1.

    Args:
        phi: Above 1, and at most the golden ratio. A smaller one lets the steps grow faster.

    Example:
        ```python
        import torch, torchpp

        problem = torchpp.Inclusion(lambda z: z - 1, torchpp.sets.Box(0, 2, shape=3))
        method = torchpp.methods.GoldenRatio()
        print(torchpp.solve(problem, torch.zeros(3), method=method, select="any", tol=1e-3).point)
        ```
    """

    phi: float = 1.5

    def __post_init__(self) -> None:
        if not 1 < number(self.phi, "phi") <= _GOLDEN:
            raise ValueError(f"phi must be greater than 1 and at most {_GOLDEN:.4f}, not {self.phi:g}.")
        freeze_numbers(self, "phi")

    def init(self, problem: Oracle, start: Tensor) -> State:
        step = problem.step_size
        return start, problem.operator(start), start, step, torch.ones_like(step)

    def step(self, problem: Oracle, state: State) -> tuple[State, Tensor]:
        (z, force, average, step, theta), phi = state, self.phi
        average = average.lerp(z, 1 - 1 / phi)
        following = problem.resolvent(average - step * force, step)
        new_force = problem.operator(following)
        local = inverse_slope(following - z, new_force - force)
        longer = ((1 / phi + 1 / phi**2) * step).fmin(phi * theta / 4 * local * (local / step))
        longer = longer.minimum(_LONGEST * problem.step_size)
        return (following, new_force, average, longer, phi * longer / step), following
