"""Jᵀx = g on the coordinates that a box leaves free, by the cheap steps of the forward pass."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._problems.general.shared_jacobian import SharedJacobian
from torchpp._problems.general.splitting import Iteration, Pace, SharedInverse, SplitPoint
from torchpp.operators._tape import Tape


class FreeSystem:
    """`free` is 1 or 0 for each coordinate. J is that of F's `tape`, and `gamma` a step that suits it."""

    def __init__(self, tape: Tape, shared: SharedJacobian | None, gamma: Tensor, free: Tensor) -> None:
        self._tape, self._shared, self._gamma, self._free = tape, shared, gamma, free
        self.solved = False
        """Whether the last run of `steps` met its goal."""

    def _iteration(self, g: Tensor) -> Iteration:
        def resolvent(u: Tensor) -> Tensor:
            return u * self._free

        if (shared := self._shared) is None:
            return Iteration(lambda x: self._tape.transposed_times(x).sub_(g), resolvent, self._gamma)
        signs = 2 * self._free - 1
        inverse = SharedInverse(shared.inverse, shared.reflection, signs.mul)
        return Iteration(lambda x: g.addmm(x, shared.matrix, beta=-1), resolvent, shared.gamma, inverse)

    def steps(self, g: Tensor, goal: Tensor | float, *, every_round: bool = False) -> Iterator[SplitPoint]:
        """Points x with their forces Jᵀx − g, until each residual is within `goal` or the steps are slow."""
        iteration, zero = self._iteration(g), torch.zeros_like(g)
        history, length = iteration.history(g), iteration.round_length(g)
        yield (point := SplitPoint(zero, zero, -g, -g))
        excess = vector_norm(g, dim=-1, keepdim=True) / goal
        pace = Pace.at(excess)
        while not (pace.excess <= 0 or pace.is_hopeless):
            rounds, moving = pace.rounds(length), (excess > 1).to(g.dtype)
            for count in [1] * rounds if every_round else [rounds]:
                point, history = iteration.advance(point, count, history, moving)
                yield point
            excess = vector_norm(point.v, dim=-1, keepdim=True) / goal
            pace = pace.after(rounds * length, Pace.at(excess).excess)
        self.solved = pace.excess <= 0

    def solve(self, g: Tensor, goal: float) -> SplitPoint | None:
        """None if the steps are slow."""
        for point in self.steps(g, goal):  # noqa: B007
            pass
        return point if self.solved else None

    def largest_gain(self, g: Tensor, goal: Tensor | float) -> Tensor | None:
        """The most that a round moved x for a unit of force; None if the steps are slow.

        The residual cannot fall below g's share in a soft direction without a round that moves along it.
        """
        rounding = 8 * torch.finfo(g.dtype).eps * vector_norm(g, dim=-1, keepdim=True)
        steps, gain = self.steps(g, goal, every_round=True), torch.zeros_like(rounding)
        before = next(steps)
        for after in steps:
            move = vector_norm(after.y - before.y, dim=-1, keepdim=True)
            change = vector_norm((after.force - before.force).mul_(self._free), dim=-1, keepdim=True)
            gain, before = gain.fmax(move / change.maximum(rounding)), after
        return gain if self.solved else None
