"""Gradients of the Nash equilibria of matrix games."""

from functools import cached_property

import torch
from torch import Tensor

from torchpp._batch import norm
from torchpp._problems.backward import warn_of_unused_anchor
from torchpp._problems.matrix.face import Face
from torchpp._problems.matrix.task import MatrixTask
from torchpp._problems.zero_sum_backward import Parts, Payoffs, Term, ZeroSumPullback


class NashPullback(ZeroSumPullback):
    """The answer minimises a strictly convex f on a face, where ∇f = −F(λ) for some multipliers λ."""

    first_order_only = "A Nash equilibrium of a matrix game", "For the others give it a temperature."

    def __init__(
        self, task: MatrixTask, z: Tensor, payoffs: Payoffs | None, anchor: Tensor | None, select: str
    ) -> None:
        self._task, self._select, self._z = task, select, z
        if payoffs is not None and select != "any":
            payoffs.prepare(lambda: self._multipliers)
        super().__init__(z, task.table.shape[0], task.sign, payoffs, anchor)

    @cached_property
    def _face(self) -> Face:
        task, z = self._task, self._z
        losses = task.losses(z)
        scale = task.scale_at(z, losses)
        scale = scale.where(scale > 0, 1.0)
        regrets = task.regrets(losses) / scale
        # At an exact equilibrium each action has no probability or no regret. What is left is the error.
        noise = 10 * z.minimum(regrets).amax(-1, keepdim=True) + 1e-13
        tie = noise.clamp(max=1e-4) + 4 * torch.finfo(task.anchor.dtype).eps
        played = z > regrets.maximum(noise.clamp(max=1e-6))
        weights = z if self._select == "max_entropy" else None
        return Face(task, played, played | (regrets <= tie), weights, tie * scale)

    @cached_property
    def _multipliers(self) -> Tensor:
        z = self._z
        slope = z.log().where(z > 0, 0.0) if self._select == "max_entropy" else z - self._task.anchor
        return self._face.multipliers(slope)

    def _through_point(self, point: Tensor, value: Tensor) -> Parts:
        # All equilibria have one value, so its gradient needs no linear system.
        if not point.any():
            return Parts(point, point)
        at_point, along = -self._face.multipliers(point), self._face.free(point)
        along = along.masked_fill(norm(along) <= 1e-12 * norm(point), 0)
        if self._select == "any":
            if self._has_anchor:
                warn_of_unused_anchor(along)
            return Parts(at_point, torch.zeros_like(along))
        return Parts(at_point, along, Term(-along, self._multipliers) if along.any() else None)
