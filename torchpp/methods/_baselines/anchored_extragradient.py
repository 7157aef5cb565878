"""The extra anchored gradient method."""

from dataclasses import dataclass

from torch import Tensor

from torchpp.methods._base import Method, Oracle
from torchpp.methods._baselines.step_size import check_lipschitz, first_step, inverse_slope

_SHARE = 0.5
"""Of 1/L. The proof needs less than 1/√3."""

State = tuple[int, Tensor, Tensor]
"""k, z and the step."""


@dataclass(frozen=True, kw_only=True)
class AnchoredExtragradient(Method[State]):
    """Extragradient steps with Halpern's anchoring. The residual falls as 1/k, and no faster.

    Source: Yoon and Ryu, ICML 2021; with B, Cai, Oikonomou and Zheng, ICML 2024.

    Args:
        lipschitz: F's constant L, for steps of 0.5/L. Without it the steps shorten as F shows its slope.

    Example:
        ```python
        import torch, torchpp

        problem = torchpp.Inclusion(lambda z: z - 1, torchpp.sets.Box(0, 2, shape=3))
        method = torchpp.methods.AnchoredExtragradient()
        print(torchpp.solve(problem, torch.zeros(3), method=method, select="any", tol=0.01).point)
        ```
    """

    lipschitz: float | None = None

    selects_nearest = True

    def __post_init__(self) -> None:
        check_lipschitz(self, self.lipschitz)

    def init(self, problem: Oracle, start: Tensor) -> State:
        return 0, start, first_step(problem, _SHARE, self.lipschitz)

    def step(self, problem: Oracle, state: State) -> tuple[State, Tensor]:
        k, z, step = state
        anchored, force = z.lerp(problem.anchor, 1 / (k + 2)), problem.operator(z)
        ahead = problem.resolvent(anchored - step * force, step)
        force_ahead = problem.operator(ahead)
        following = problem.resolvent(anchored - step * force_ahead, step)
        if self.lipschitz is None:
            step = step.fmin(_SHARE * inverse_slope(ahead - z, force_ahead - force))
        return (k + 1, following, step), following
