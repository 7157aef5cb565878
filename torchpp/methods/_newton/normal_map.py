"""The unknown u = y + γb, with y = (I + γB)⁻¹u. Every u gives an exact triple, and y is inside the set."""

from typing import NamedTuple

from torch import Tensor

from torchpp._problems.task import Task
from torchpp.methods._newton.derivatives import Tape


class Point(NamedTuple):
    y: Tensor
    normal: Tensor
    """b, an element of B(y)."""
    force: Tensor
    """F(y)."""
    step: Tensor
    """The γ that b came from, which sizes its rounding error."""

    @property
    def v(self) -> Tensor:
        return self.force + self.normal

    def unknown(self, gamma: Tensor) -> Tensor:
        return self.y.addcmul(gamma, self.normal)


def evaluate(task: Task, u: Tensor, gamma: Tensor) -> Point:
    y = task.resolvent(u, gamma)
    return Point(y, (u - y) / gamma, task.operator(y), gamma)


def evaluate_on_tape(task: Task, u: Tensor, gamma: Tensor) -> tuple[Point, Tape]:
    y = task.resolvent(u, gamma)
    tape = Tape(task.operator, y, task.calls)
    return Point(y, (u - y) / gamma, tape.value, gamma), tape
