"""Gradients of the equilibria of matrix games."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchpp._batch import dot, norm, widen
from torchpp._problems.backward import Equation, warn_of_unused_anchor, warn_where
from torchpp._problems.matrix.face import Face
from torchpp._problems.matrix.logit_system import LogitSystem, with_entries
from torchpp._problems.matrix.smooth import SmoothTask
from torchpp._problems.matrix.task import MatrixTask
from torchpp._problems.zero_sum_backward import Parts, Payoffs, Term, ZeroSumPullback


class SmoothPullback(ZeroSumPullback):
    first_order_only = "A game with sparse payoffs", "For the others make them dense."

    def __init__(
        self,
        task: SmoothTask,
        z: Tensor,
        payoffs: Payoffs | None,
        anchor: Tensor | None,
        t: Tensor,
        operator: Callable[[Tensor], Tensor] | None,
    ) -> None:
        """`operator` is F with the graph of the payoffs, if autograd can differentiate it twice."""
        super().__init__(z / task.totals(z), task.table.shape[0], task.sign, payoffs, anchor)
        self._task, self._operator, self.inputs = task, operator, [*self.inputs, t]

    def equation_at(self, point: Tensor) -> Equation | None:
        if self._operator is None:
            return None
        z, rows = self._z, self._rows
        change = widen(point - point.detach())
        force = widen(self._operator(z + change))
        # log z, written so that no derivative has the square of a tiny probability in it.
        logits = z.log().where(z > 0, 0.0) + (change / z.where(z > 0, torch.inf)).log1p()
        value = self._sign * dot((z + change)[:, rows:], force[:, rows:])
        return _LogitEquation(self, (force + self.inputs[-1] * logits, value))

    def _through_point(self, point: Tensor, value: Tensor) -> Parts:
        z = self._z
        weights = self.transposed_move(point, value)
        return Parts(weights, torch.zeros_like(z), temperature=dot(weights, z.log().where(z > 0, 0.0)))

    def transposed_move(self, point: Tensor, value: Tensor | None = None) -> Tensor:
        # Changing the sign of one player's part transposes the system.
        flip = torch.ones_like(self._z[:1])
        flip[:, : self._rows] = -1
        right = flip * point
        return flip * self.move(
            right if value is None else right + self._sign * value * self._task.losses(self._z)
        )

    def move(self, residual: Tensor) -> Tensor:
        game, z = with_entries(self._task), self._z
        right, system = game.level(z, residual), LogitSystem(game, z, self._task.temperature)
        du = system.solve(right, 1e-10)
        du = du + system.solve(system.residual(right, du), 1e-2)
        # The residual is seen through the system again, for rounding alone makes it large at a small t.
        error = system.solve(system.residual(right, du), 1e-1)
        failed = ~(norm(z * error) <= 1e-5 * norm(z * du)) & right.isfinite().all(-1, keepdim=True)
        warn_where(failed, "its linear system could not be solved. Raise the temperature")
        self._report_residual(lambda: z * system.residual(right, du), z * right)
        return -z * du


class _LogitEquation(Equation):
    """F(z) + t·log z is constant over each player's actions."""

    def __init__(self, pullback: SmoothPullback, recorded: tuple[Tensor, Tensor]) -> None:
        self._pullback, self.recorded = pullback, recorded

    def move(self, residual: Tensor) -> Tensor:
        return self._pullback.move(residual)

    def transposed_move(self, vector: Tensor) -> Tensor:
        return self._pullback.transposed_move(widen(vector))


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
