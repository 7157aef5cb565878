"""Derivatives beyond the first, for a solution y(θ) of an equation r(y, θ) = 0.

The gradient of ⟨g, y⟩ is (∂r/∂θ)ᵀw, where g + (∂r/∂y)ᵀw = 0. If y's derivatives are right up to order k,
so are those of r there, and those of w after k Newton corrections. Then the gradient can be differentiated k
times. r is recorded in the forward pass, since a closure may mean something else later.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpp._opaque import opaque
from torchpp._precision import full_precision
from torchpp._problems.backward import Equation, Pullback, warn_where


@dataclass
class Handover:
    """Tells a node that the one after it has done the whole of a backward pass. Passes have numbers."""

    done_in: int | None = None
    differentiated_in: int | None = None
    """A pass through an earlier gradient brings more, which the node before must take."""

    def leaves_nothing(self) -> bool:
        return self.done_in == _this_pass() != self.differentiated_in


def refuse_batched(gradient: Tensor) -> None:
    functorch = torch._C._functorch
    if functorch.is_legacy_batchedtensor(gradient) or functorch.is_batchedtensor(gradient):
        raise RuntimeError(
            "The backward pass of torchpp.solve cannot take batched gradients. "
            "Leave out vectorize and is_grads_batched, or use torch.func.jacrev."
        )


def checked_upstream(failed: Tensor, point: Tensor, value: Tensor) -> list[Tensor]:
    """The two gradients with a flat batch. Warns if one is for an element that did not converge."""
    upstream = [each.reshape(len(failed), -1) for each in (point, value)]
    refuse_batched(joined := torch.cat(upstream, -1))
    warn_where(failed & (joined != 0).any(-1), "the solve did not converge")
    return upstream


def _this_pass() -> int:
    return torch._C._current_graph_task_id()


@dataclass(frozen=True)
class _Stage:
    """The node before must not hold this, since the graphs in it lead back to that node."""

    pullback: Pullback
    equation: Equation
    point: Tensor
    corrections: int
    failed: Tensor
    before: Handover
    after: Handover


def raise_order(
    pullback: Pullback, outputs: tuple[Tensor, Tensor], failed: Tensor, handover: Handover, by: int
) -> tuple[Tensor, Tensor]:
    """`outputs` are the point and the value, from a node that has first derivatives and heeds `handover`."""
    point, value = outputs
    for corrections in range(1, by + 1):
        flat = point.reshape(len(failed), -1)
        with full_precision():
            equation = pullback.equation_at(flat)
        if equation is None:
            break
        before, handover = handover, Handover()
        stage = _Stage(pullback, equation, flat, corrections, failed, before, handover)
        point, value = _Corrected.apply(stage, point, value, *equation.recorded)
    if by > 1 and pullback.second_order_only:
        point = point + _Limited.apply(point, 2)
    return point, value


class _Limited(torch.autograd.Function):
    """Zero, as a function of the point that has only so many derivatives."""

    @staticmethod
    def forward(ctx: Any, point: Tensor, derivatives: int) -> Tensor:
        ctx.derivatives = derivatives
        ctx.save_for_backward(point)
        return torch.zeros_like(point)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        if not ctx.derivatives:
            raise RuntimeError(
                "A solution on a Polyhedron, a Sublevel or an Intersection has no third derivative."
            )
        return upstream * _Limited.apply(*ctx.saved_tensors, ctx.derivatives - 1), None


class _Corrected(torch.autograd.Function):
    """The identity. It does nothing in a backward pass that makes no graph."""

    @staticmethod
    def forward(ctx: Any, stage: _Stage, point: Tensor, value: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        ctx.stage, ctx.pullback = stage, stage.pullback
        return point.clone(), value.clone()

    @staticmethod
    @opaque
    def backward(ctx: Any, point: Tensor, value: Tensor) -> tuple[Tensor | None, ...]:
        stage: _Stage = ctx.stage
        weights: list[Tensor | None] = [None] * len(stage.equation.recorded)
        if not torch.is_grad_enabled():
            return None, point, value, *weights
        if stage.after.leaves_nothing():
            stage.before.done_in = _this_pass()
            return None, torch.zeros_like(point), torch.zeros_like(value), *weights
        with full_precision():
            with torch.no_grad():
                regular = stage.equation.is_regular()
            if not regular:
                return None, point, value, *weights
            upstream = checked_upstream(stage.failed, point, value)
            weights = [*_weights(stage, *upstream)]
        stage.before.done_in = _this_pass()
        return None, point, torch.zeros_like(value), *weights


def _weights(stage: _Stage, point: Tensor, value: Tensor) -> list[Tensor]:
    """w, and the weight of the value if the equation records one."""
    recorded = stage.equation.recorded
    weights = [_NewtonMove.apply(stage, True, point, stage.point), value][: len(recorded)]
    # The value's own gradient first shows in a correction.
    for _ in range(stage.corrections + len(recorded) - 1):
        (pulled,) = torch.autograd.grad(recorded, stage.point, weights, create_graph=True)
        weights[0] = weights[0] + _NewtonMove.apply(stage, True, point + pulled, stage.point)
    return weights


class _NewtonMove(torch.autograd.Function):
    """A constant linear map. Its edge to the point makes it run before that node in a later pass."""

    @staticmethod
    def forward(ctx: Any, stage: _Stage, transposed: bool, vector: Tensor, point: Tensor) -> Tensor:
        ctx.stage, ctx.transposed = stage, transposed
        with full_precision():
            return (stage.equation.transposed_move if transposed else stage.equation.move)(vector)

    @staticmethod
    @opaque
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, None, Tensor, None]:
        stage: _Stage = ctx.stage
        stage.before.differentiated_in = _this_pass()
        refuse_batched(upstream)
        return None, None, _NewtonMove.apply(stage, not ctx.transposed, upstream, stage.point), None
