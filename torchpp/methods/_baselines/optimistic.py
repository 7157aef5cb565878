"""The optimistic gradient method, in its forward-reflected-backward form."""

from dataclasses import dataclass

from torch import Tensor

from torchpp.methods._base import Method, Oracle
from torchpp.methods._baselines.step_size import check_lipschitz, first_step, inverse_slope

_SHARE = 0.45
"""Of 1/L. The proof needs less than a half."""

State = tuple[Tensor, Tensor, Tensor, Tensor]
"""z, F(z), the last step times the last change in F, and the next step."""


@dataclass(frozen=True, kw_only=True)
class Optimistic(Method[State]):
    """One call of F a step, for any Lipschitz F. It finds some solution, so it needs `select="any"`.

    Source: Malitsky and Tam, SIAM Journal on Optimization 30, 2020. Without B it is Popov's method of 1980.

    Args:
        lipschitz: F's constant L, for steps of 0.45/L. Without it the steps shorten as F shows its slope.

    Example:
        ```python
        import torch, torchpp

        problem = torchpp.Inclusion(lambda z: z - 1, torchpp.sets.Box(0, 2, shape=3))
        method = torchpp.methods.Optimistic()
        print(torchpp.solve(problem, torch.zeros(3), method=method, select="any", tol=1e-3).point)
        ```
    """

    lipschitz: float | None = None

    def __post_init__(self) -> None:
        check_lipschitz(self, self.lipschitz)

    def init(self, problem: Oracle, start: Tensor) -> State:
        return start, problem.operator(start), 0 * start, first_step(problem, _SHARE, self.lipschitz)

    def step(self, problem: Oracle, state: State) -> tuple[State, Tensor]:
        z, force, reflection, step = state
        following = problem.resolvent(z - step * force - reflection, step)
        new_force = problem.operator(following)
        reflection = step * (new_force - force)
        if self.lipschitz is None:
            step = step.fmin(_SHARE * inverse_slope(following - z, new_force - force))
        return (following, new_force, reflection, step), following
