"""Gradients of a general inclusion, from its fixed point y = T(y) = (I + γB)⁻¹(y − γ(F(y) − v)).

With M = I − ∂T/∂y, the solutions near y are y plus the null space N of M. Across N the answer follows the
equation. Along N it follows the anchor and the turning of N, since the nearest solution has x₀ − y = Mᵀξ.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpp._batch import dot, norm
from torchpp._driver.records import Solution
from torchpp._gradients.adjoint import Adjoint
from torchpp._gradients.node import Pullback, Refusal, warn_of_unused_anchor, warn_where
from torchpp._problems.inclusion_task import InclusionTask
from torchpp._problems.task import CallCounter
from torchpp.methods._newton.tape import NotDifferentiableError, Tape
from torchpp.operators._autograd import _record

_OPAQUE = (
    "The solution cannot be differentiated, because autograd cannot follow {}. "
    "Write it in torch operations, with no NumPy, item() or detach()."
)


def inclusion_pullback(
    task: InclusionTask, solution: Solution, anchor: Tensor | None, nearest: bool
) -> Pullback | None:
    y, v = (vector.reshape(task.anchor.shape).clone() for vector in (solution.point, solution.v))
    gauge = task.gauge
    # A step from F's own slope, so that nothing depends on the method's.
    gamma = 0.5 / gauge.slope.where(gauge.slope > 0, gauge.scale / norm(y).clamp(min=1))
    # Keeping v in the step keeps the bounds active that bind only the choice among solutions.
    v = v.nan_to_num(0.0, 0.0, 0.0)
    opaque: list[str] = []
    arguments: list[Tensor] = []

    def step(point: Tensor, _: bool = True) -> Tensor:
        force = task.operator(point)
        if point.requires_grad and not _reaches(force, point) and bool((gauge.slope > 0).any()):
            opaque.append("F")
        arguments.append(point - gamma * (force - v))
        result = task.resolvent(arguments[-1], gamma)
        if point.requires_grad and not _reaches(result, point):
            opaque.append("B's resolvent")
        return result

    known = [] if anchor is None else [anchor]
    try:
        stepped = _record(step, y, True)
    except RuntimeError as error:
        if "requires grad" not in str(error):
            raise
        # A captured tensor requires grad and goes to NumPy. No graph leads to it, so a stand-in must do.
        return Refusal([*known, y.requires_grad_()], _OPAQUE.format("F or B"))
    known += [stepped] * stepped.requires_grad
    if not known:
        return None
    tape = Tape(step, y, CallCounter())
    if opaque or not tape._output.requires_grad:
        return Refusal(known, _OPAQUE.format(opaque[0] if opaque else "F or B"))
    # An inexact point blurs the singular values that are zero at a solution.
    blur = (100 if nearest else 10) * gamma * norm(v) / norm(y).clamp(min=1)
    cutoff = blur.clamp(max=1e-4) + 32 * torch.finfo(y.dtype).eps
    adjoint = Adjoint(tape, arguments[-1], cutoff, solution.operator_calls)
    return _FixedPoint(tape, adjoint, stepped, anchor, task.anchor - y if nearest else None)


def _leaves(tensor: Tensor) -> list[Tensor]:
    pending: list[Any] = [tensor.grad_fn]
    seen, leaves = {None}, []
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            pending.extend(parent for parent, _ in node.next_functions)
    return leaves


def _reaches(tensor: Tensor, leaf: Tensor) -> bool:
    return any(each is leaf for each in _leaves(tensor))


class _FixedPoint(Pullback):
    def __init__(
        self, tape: Tape, adjoint: Adjoint, stepped: Tensor, anchor: Tensor | None, back: Tensor | None
    ) -> None:
        """`stepped` is T(y) as a function of the parameters. `back` is x₀ − y, if y is the nearest."""
        self._tape, self._adjoint, self._back = tape, adjoint, back
        self._has_anchor = anchor is not None
        self._leaves = [] if back is None else _leaves(stepped)
        self.inputs = [stepped, *self._leaves, *([] if anchor is None else [anchor])]

    def __call__(self, point: Tensor, value: Tensor) -> Sequence[Tensor | None]:
        turning: Sequence[Tensor | None] = [None] * len(self._leaves)
        try:
            across, along = self._adjoint.split(point)
            if self._back is None:
                if self._has_anchor:
                    warn_of_unused_anchor(along)
                along = torch.zeros_like(along)
            elif along.any() and (pulled := self._pulled(self._back, (along != 0).any(-1))) is not None:
                along = self._slide(pulled, along)
                inputs = [self._tape._input, *self._leaves]
                bend, *turning = torch.autograd.grad(
                    pulled, inputs, along, retain_graph=True, allow_unused=True
                )
                if bend is not None and bend.any():
                    across = across + self._adjoint.split(bend)[0]
        except NotDifferentiableError as error:
            raise RuntimeError(f"{_OPAQUE.format('F or B')} It said: {error.__cause__}") from error.__cause__
        return [across, *turning, *[along] * self._has_anchor]

    def _pulled(self, back: Tensor, wanted: Tensor) -> Tensor | None:
        """ξ − Mᵀξ with its graph; None if it is constant or cannot be differentiated."""
        output, y = self._tape._output, self._tape._input
        xi, unexplained = self._adjoint.split(back)
        stray = norm(unexplained) > 0.02 * norm(back) + 1e-3 * norm(y).clamp(min=1)
        warn_where(
            wanted & stray.squeeze(-1),
            "there are many solutions, and the point is too inexact to show the constraints that select it. "
            "Use the default method",
        )
        try:
            with torch.enable_grad():
                (pulled,) = torch.autograd.grad(output, y, xi, create_graph=True)
            if not pulled.requires_grad:
                return None
            self._bend(pulled, xi)
        except RuntimeError:
            warn_where(wanted, "there are many solutions, and F or B has no second derivative")
            return None
        return pulled

    def _bend(self, pulled: Tensor, move: Tensor) -> Tensor:
        (bend,) = torch.autograd.grad(pulled, self._tape._input, move, retain_graph=True, allow_unused=True)
        return torch.zeros_like(move) if bend is None else bend.nan_to_num(0.0, 0.0, 0.0)

    def _slide(self, pulled: Tensor, along: Tensor) -> Tensor:
        """On a curved boundary the nearest solution moves less than the anchor does."""
        bend = self._bend(pulled, along)
        if (dot(bend, along).abs() <= torch.finfo(along.dtype).eps ** 0.5 * dot(along, along)).all():
            return along
        slid, solved = self._adjoint.iterate(
            lambda n: n - self._adjoint.split(self._bend(pulled, n))[1], along
        )
        warn_where(~solved, "the linear system for the choice among solutions could not be solved")
        return slid
