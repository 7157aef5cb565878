"""Derivatives of a logit equilibrium, be it of a table or of a tree."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torchpp._batch import dot, norm, widen
from torchpp._problems.backward import Equation, warn_where
from torchpp._problems.logit_system import LinearisedLogits
from torchpp._problems.zero_sum_backward import Parts, Payoffs, ZeroSumPullback


class LogitTask(Protocol):
    @property
    def sign(self) -> int: ...

    @property
    def temperature(self) -> Tensor: ...

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]: ...

    def repair(self, z: Tensor) -> Tensor: ...

    def losses(self, z: Tensor) -> Tensor: ...

    def conditional(self, logs: Tensor) -> Tensor:
        """Each action's log-probability where it is chosen, from log z. The map is linear."""

    def system_at(self, z: Tensor) -> LinearisedLogits: ...


class LogitPullback(ZeroSumPullback):
    first_order_only = "A game with sparse payoffs", "For the others make them dense."

    def __init__(
        self,
        task: LogitTask,
        z: Tensor,
        payoffs: Payoffs | None,
        anchor: Tensor | None,
        t: Tensor,
        log_reference: Tensor | None,
        operator: Callable[[Tensor], Tensor] | None,
    ) -> None:
        """`operator` is F with the graph of the payoffs, if autograd can differentiate it twice."""
        super().__init__(task.repair(z), task.split(z)[0].shape[-1], task.sign, payoffs, anchor)
        self._task, self._operator, self._t, self._log_reference = task, operator, t, log_reference
        self.inputs = [*self.inputs, t, *([] if log_reference is None else [log_reference])]

    def _log_ratio(self) -> Tensor:
        """The log-probabilities less the reference's, with the graph of those."""
        logits = self._task.conditional(self._z.log())
        ratio = logits if self._log_reference is None else logits - self._log_reference
        return ratio.where(self._z > 0, 0.0)

    def equation_at(self, point: Tensor) -> Equation | None:
        if self._operator is None:
            return None
        z, rows = self._z, self._rows
        change = widen(point - point.detach())
        force = widen(self._operator(z + change))
        # Written so that no derivative has the square of a tiny probability in it.
        ratio = self._log_ratio() + self._task.conditional((change / z.where(z > 0, torch.inf)).log1p())
        value = self._sign * dot((z + change)[:, rows:], force[:, rows:])
        return _SoftmaxEquation(self, (force + self._t * ratio, value))

    def _through_point(self, point: Tensor, value: Tensor) -> Parts:
        weights = self.transposed_move(point, value)
        t, logs = dot(weights, self._log_ratio()), -self._task.temperature * weights
        return Parts(weights, torch.zeros_like(weights), temperature=t, log_reference=logs)

    def transposed_move(self, point: Tensor, value: Tensor | None = None) -> Tensor:
        # Changing the sign of one player's part transposes the system.
        flip = torch.ones_like(self._z[:1])
        flip[:, : self._rows] = -1
        right = flip * point
        return flip * self.move(
            right if value is None else right + self._sign * value * self._task.losses(self._z)
        )

    def move(self, residual: Tensor) -> Tensor:
        z, system = self._z, self._task.system_at(self._z)
        right = system.level(residual)
        du = system.solve(right, 1e-10)
        du = du + system.solve(system.residual(right, du), 1e-2)
        # The residual is seen through the system again, for rounding alone makes it large at a small t.
        error = system.solve(system.residual(right, du), 1e-1)
        failed = ~(norm(z * error) <= 1e-5 * norm(z * du)) & right.isfinite().all(-1, keepdim=True)
        warn_where(failed, "its linear system could not be solved. Raise the temperature")
        self._report_residual(lambda: z * system.residual(right, du), z * right)
        return -system.change(du)


class _SoftmaxEquation(Equation):
    """F(z) + t·log(z/p) is constant over the actions of each choice."""

    def __init__(self, pullback: LogitPullback, recorded: tuple[Tensor, Tensor]) -> None:
        self._pullback, self.recorded = pullback, recorded

    def move(self, residual: Tensor) -> Tensor:
        return self._pullback.move(residual)

    def transposed_move(self, vector: Tensor) -> Tensor:
        return self._pullback.transposed_move(widen(vector))
