"""A sample of the data gives L-BFGS its start, and its initial matrix (Byrd and others, 2011)."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._batch import dot
from torchpp._problems.general.task import InclusionTask
from torchpp.methods._lagrangian.lbfgs import SecantPairs, line_search
from torchpp.methods._lagrangian.objective import Evaluation, Objective
from torchpp.methods._newton.normal_map import Iterate

_MOST_PRODUCTS = 20
_LEFT = 0.1
_MOST_STEPS = 40
_OVERFIT = 0.2
"""Below this share of the sampling error in the gradient, further steps only fit the sample."""


def start_from_sample(
    task: InclusionTask, sample: Callable[[Tensor], Tensor], point: Iterate, free: int
) -> tuple[Tensor, float | None]:
    """Minimise over x on the sample. Also returns the last curvature, unless it has taken no step."""
    z, y = point.y, point.y[:, free:]

    def gradient_at(x: Tensor) -> Tensor:
        return sample(task.unflatten(torch.cat([x, y], -1))).reshape(z.shape)[:, :free]

    def trial(length: float) -> tuple[tuple[Tensor, Tensor], float]:
        found = gradient_at(x.add(direction, alpha=length))
        return (length * direction, found), float(dot(found, direction))

    x, pairs, curvature = z[:, :free], SecantPairs.empty(z[:, :free]), None
    gradient, step = gradient_at(x), float(task.short_step())
    error = vector_norm(gradient - point.force[:, :free])
    # A start that is already better than the sample stays as it is.
    if not vector_norm(point.force[:, :free]) > error:
        return z, None
    for _ in range(_MOST_STEPS):
        direction = -pairs.solve(gradient, partial(torch.mul, other=step))
        if (found := line_search(trial, float(dot(gradient, direction)))) is None:
            break
        move, change = found[0], found[1] - gradient
        x, gradient, pairs = x + move, found[1], pairs.with_pair(move, change)
        step, curvature = (
            float(dot(move, change) / dot(change, change)),
            float(dot(move, change) / dot(move, move)),
        )
        if vector_norm(gradient) <= _OVERFIT * error:
            break
    return torch.cat([x, y], -1), curvature


class SampledHessian:
    """By differences, which cost half of what autograd's products would, and need no more accuracy."""

    def __init__(
        self,
        task: InclusionTask,
        objective: Objective,
        near: Evaluation,
        sample: Callable[[Tensor], Tensor],
        damping: float,
    ) -> None:
        self._damping = damping
        self._task, self._objective, self._near, self._sample = task, objective, near, sample
        z = near.point.y
        self._force = sample(task.unflatten(z))
        reach = vector_norm(z[:, : objective.free]).clamp(min=1)
        self._width = torch.finfo(z.dtype).eps ** 0.45 * reach

    def times(self, vector: Tensor) -> Tensor:
        objective, z = self._objective, self._near.point.y
        share = self._width / vector_norm(vector)
        moved = z + torch.nn.functional.pad(share * vector, (0, z.shape[-1] - objective.free))
        change = (self._sample(self._task.unflatten(moved)) - self._force).reshape(z.shape)[
            :, : objective.free
        ]
        change = change + objective.coupled_change(self._task, self._near, share * vector)
        return change / share + objective.anchor_weight * vector

    def solve(self, right: Tensor) -> Tensor:
        """By conjugate gradients, with the damping added."""
        damping = self._damping
        solution, left, direction = torch.zeros_like(right), right, right
        square = first = dot(right, right)
        for _ in range(_MOST_PRODUCTS):
            product = self.times(direction).add_(direction, alpha=damping)
            if not (curvature := dot(direction, product)) > 0:
                return solution if solution.any() else right / damping
            solution, left = solution + square / curvature * direction, left - square / curvature * product
            square, before = dot(left, left), square
            if square <= _LEFT**2 * first:
                break
            direction = left + square / before * direction
        return solution

    def damping_after(self, move: Tensor, change: Tensor) -> float:
        """Halfway, on a logarithmic scale, to what the sample has missed along the last move."""
        damping = self._damping
        missed = float(dot(move, change - self.times(move)) / dot(move, move))
        return float((damping * min(missed, 16 * damping)) ** 0.5) if missed > damping / 4 else damping / 2
