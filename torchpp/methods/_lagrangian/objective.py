"""φ(x) = max over y of f(x, y) − ‖y − p‖²/2σ, for an f whose Hessian in y is −c times the identity.

The maximum takes one resolvent, and ∇φ is F's first block there. The anchor adds τ(z − x₀) to F.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._problems.general.task import InclusionTask
from torchpp.methods._newton.normal_map import Iterate
from torchpp.operators._tape import NotDifferentiableError, Tape, _backward

_TRUSTED_CORRECTION = 1.0
"""Of the gradient: the most that may come from `coupling` in place of another call."""


class Evaluation(NamedTuple):
    point: Iterate
    """The last call, as an exact triple."""
    response: Tensor
    """The maximiser. The point's y is that, or a prediction of it."""
    gradient: Tensor
    mispredicted: bool = False


class Objective(NamedTuple):
    free: int
    """The length of x, which comes first in the point."""
    concavity: float
    """c."""
    centre: Tensor
    """p."""
    step: float
    """σ."""
    anchor_weight: float = 0.0
    """τ."""
    coupling: Tensor | None = None
    """The rows of F's Jacobian for y and its columns for x, at a recent point. They save every other call."""

    def at(self, task: InclusionTask, x: Tensor, near: Evaluation) -> Evaluation:
        y, force = near.point.y, near.point.force
        move = x - y[:, : self.free]
        if not self.centre.numel():
            return self._evaluation(task, self._call(task, x, self.centre))
        if self.coupling is None:
            y = torch.cat([x, y[:, self.free :]], -1)
            return self._evaluation(task, self._call(task, x, self._argument(task, y, task.operator(y))))
        force = force + torch.nn.functional.pad(move.mm(self.coupling.T), (self.free, 0))
        return self.from_call(task, self._call(task, x, self._argument(task, y, force)))

    def from_call(self, task: InclusionTask, point: Iterate) -> Evaluation:
        """At the x of a call that may have had another y."""
        if not self.centre.numel():
            return self._evaluation(task, point)
        x, argument = point.y[:, : self.free], self._argument(task, point.y, point.force)
        if self.coupling is not None:
            response, plain = self._response(task, x, argument), self._evaluation(task, point)
            correction = (plain.response - response).to(x.dtype).mm(self.coupling)
            gradient = plain.gradient + correction
            if vector_norm(correction) <= _TRUSTED_CORRECTION * vector_norm(gradient):
                return Evaluation(point, response, gradient)
        return self._evaluation(task, self._call(task, x, argument))._replace(mispredicted=True)

    def coupled_change(self, task: InclusionTask, near: Evaluation, move: Tensor) -> Tensor:
        """What the response to a short move of x adds to the change in the gradient."""
        if self.coupling is None:
            return torch.zeros_like(move)
        y, force = near.point.y, near.point.force
        argument = self._argument(task, y, force) - self._resolvent_step * move.mm(self.coupling.T)
        return (near.response - self._response(task, move, argument)).to(move.dtype).mm(self.coupling)

    @property
    def _resolvent_step(self) -> float:
        return 1 / (1 / self.step + self.concavity + self.anchor_weight)

    def _argument(self, task: InclusionTask, z: Tensor, force: Tensor) -> Tensor:
        """The resolvent's, from F at a point z with this x. It is widened, since σ·F can dwarf y."""
        y, force, anchor = (task.widen(each[:, self.free :]) for each in (z, force, task.anchor))
        pulls = self.centre / self.step + self.concavity * y + self.anchor_weight * anchor
        return (pulls - force) * self._resolvent_step

    def _unknown(self, x: Tensor, argument: Tensor) -> tuple[Tensor, Tensor]:
        u = torch.cat([x.to(argument.dtype), argument], -1)
        return u, u.new_full((1, 1), self._resolvent_step)

    def _response(self, task: InclusionTask, x: Tensor, argument: Tensor) -> Tensor:
        return task.resolvent(*self._unknown(x, argument))[:, self.free :]

    def _call(self, task: InclusionTask, x: Tensor, argument: Tensor) -> Iterate:
        return Iterate.at(task, *self._unknown(x, argument))

    def _evaluation(self, task: InclusionTask, point: Iterate) -> Evaluation:
        gradient = point.force.add(point.y - task.anchor, alpha=self.anchor_weight)[:, : self.free]
        return Evaluation(point, point.exact[:, self.free :], gradient)


def adversary_rows(task: InclusionTask, z: Tensor, free: int) -> Tensor | None:
    """The rows of F's Jacobian for y, in one pass over the data. None if autograd cannot batch them."""
    tape = Tape(task.operator, z, task.calls)
    units = torch.nn.functional.pad(torch.diag(torch.ones_like(z[0, free:])), (free, 0))
    task.calls.count += len(units)
    try:
        if task.data is not None and task.data.passes.ranks is not None:
            # Ranks cannot exchange autograd's batched tensors.
            rows = torch.stack([_backward(tape._output, tape._input, unit[None]) for unit in units])
        else:
            rows = _backward(tape._output, tape._input, units.unsqueeze(1), is_grads_batched=True)
    except NotDifferentiableError:
        return None
    return rows[:, 0].nan_to_num(0.0, 0.0, 0.0)
