"""The unknown u = y + γb, with y = (I + γB)⁻¹u. Every u gives an exact triple, and y is inside the set."""

from typing import NamedTuple, Self

from torch import Tensor

from torchpp._problems.task import Task


class Point(NamedTuple):
    y: Tensor
    force: Tensor
    """F(y)."""
    normal: Tensor
    """b, an element of B(y)."""
    step: Tensor
    """The γ that b came from, which sizes its rounding error."""

    @classmethod
    def at(cls, task: Task, u: Tensor, gamma: Tensor) -> Self:
        y = task.resolvent(u, gamma)
        return cls(y, task.operator(y), (u - y) / gamma, gamma)

    @property
    def v(self) -> Tensor:
        return self.force + self.normal

    def unknown(self, gamma: Tensor) -> Tensor:
        return self.y.addcmul(gamma, self.normal)
