"""Gradients on a constant box, where the test of the point has found the problem well conditioned.

The solution is then unique, and its held coordinates stay held. Nothing more need be found out about F.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpp._problems.backward import Equation, Pullback, warn_where
from torchpp._problems.general.cheap_adjoint import CheapAdjoint
from torchpp._problems.general.equation import FixedPointEquation
from torchpp._problems.general.shared_jacobian import SharedJacobian
from torchpp._problems.general.task import InclusionTask
from torchpp.operators._autograd import _record
from torchpp.operators._tape import MIXES_BATCH, Tape


class ConditionedPullback(Pullback):
    """For the fixed point of T(z) = y + free·(z − y − γ(F(z) − F(y))). `force` holds F at the solution y."""

    def __init__(
        self,
        task: InclusionTask,
        force: Tape,
        shared: SharedJacobian | None,
        free: Tensor,
        anchor: Tensor | None,
    ) -> None:
        y, gamma = force.point, task.short_step()
        self._task, self._force, self._free, self._gamma = task, force, free, gamma
        self._tape = force.followed_by(self._step_with)
        cutoff = torch.full_like(gamma, 32 * torch.finfo(y.dtype).eps)
        self._adjoint = CheapAdjoint(self._tape, self._tape._input, cutoff, 0, task, force, shared, gamma)
        recorded = _record(lambda z, _: task.operator(z), y, True)
        self._moves, self._has_anchor = recorded.requires_grad, anchor is not None
        self.inputs = [recorded] * self._moves + ([] if anchor is None else [anchor])

    def _step_with(self, z: Tensor, force: Tensor) -> Tensor:
        y = self._force.point
        return y.addcmul(self._free, (z - y).addcmul(self._gamma, force.detach() - force))

    def _solve(self, g: Tensor) -> Tensor:
        if self._task.calls.mixes_batch:
            warn_where(g.new_ones(1, dtype=torch.bool), MIXES_BATCH)
        w = self._adjoint.split(g)[0]
        self._report_residual(lambda: g - w + self._tape.transposed_times(w), g)
        return w

    def __call__(self, point: Tensor, value: Tensor) -> Sequence[Tensor | None]:
        moved = [(self._solve(point) * self._free).mul_(-self._gamma)] if self._moves else []
        return [*moved, torch.zeros_like(point)] if self._has_anchor else moved

    def equation_at(self, point: Tensor) -> Equation:
        return FixedPointEquation(
            lambda z: self._step_with(z, self._task.operator(z)),
            self._tape,
            self._adjoint,
            self._solve,
            point,
        )
