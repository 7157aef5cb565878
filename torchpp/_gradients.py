"""Implicit gradients. A solve keeps no graph; one autograd node joins its answer to the problem's data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpp._driver.direct import DirectRun
from torchpp._driver.records import Solution
from torchpp._driver.run import Run
from torchpp._higher_derivatives import Handover, checked_upstream, raise_order
from torchpp._opaque import opaque
from torchpp._precision import full_precision
from torchpp._problems.backward import Pullback, Refusal, Solved
from torchpp._problems.inputs import tensors_in
from torchpp._problems.task import Problem, Task


def attach_gradients(
    problem: Problem,
    anchor: object,
    run: Run | DirectRun,
    solution: Solution,
    on_residual: Callable[[Tensor], None] | None,
    order: int,
) -> Solution:
    """`solution` with its multipliers. If anything requires grad, so do they, the point and the value.

    `anchor` is the user's own. `order` is that of the highest derivative to prepare for.
    """
    task, calls = run.task, run.task.calls.count
    with run.aside():
        flat = task.multipliers(run.certificate)
    if torch.is_grad_enabled() and problem._ranks is not None:
        solution = _refused(problem, anchor, task, solution)
    elif torch.is_grad_enabled():
        y, v = (vector.reshape(task.anchor.shape) for vector in (solution.point, solution.v))
        with full_precision():
            solved = Solved(
                y, v, run.stopping.select, solution.operator_calls, run.path_end(), run.certificate.duals
            )
            pullback = problem._pullback(task, solved, anchor)
        if pullback is not None:
            pullback.on_residual = on_residual
            solution, flat = _joined(pullback, task, solution, flat, order)
        solution = replace(solution, operator_calls=solution.operator_calls + task.calls.count - calls)
    with full_precision(), torch.set_grad_enabled(solution.point.requires_grad):
        multipliers = task.name_multipliers(flat, solution.point, solution.v)
    if task.passes:
        solution = replace(solution, passes=task.passes)
    return solution if multipliers is None else replace(solution, multipliers=multipliers)


def _refused(problem: Problem, anchor: object, task: Task, solution: Solution) -> Solution:
    """Ranks whose backward passes differed would wait for each other for ever."""
    tensors = [*problem.parameters(), *problem.buffers(), *tensors_in(anchor)]
    inputs = [tensor for tensor in tensors if tensor.requires_grad]
    refusal = Refusal(inputs, "The solution of a problem that is split over ranks cannot be differentiated.")
    return _joined(refusal, task, solution, None, 1)[0] if inputs else solution


def _joined(
    pullback: Pullback, task: Task, solution: Solution, multipliers: Tensor | None, order: int
) -> tuple[Solution, Tensor | None]:
    """The node's second output is the value or the flat multipliers. No problem has both."""
    given = [each for each in (multipliers, solution.value) if each is not None]
    second = given[0] if given else torch.zeros_like(solution.scale)
    failed, handover = ~solution.converged.flatten(), Handover()
    # Under torch.func, only an operation shows which tensor stands in for one of the problem's.
    inputs = [tensor.to(tensor.dtype) for tensor in pullback.inputs]
    outputs = Implicit.apply(pullback, handover, solution.point, second, failed, *inputs)
    point, second = raise_order(pullback, outputs, failed, handover, order - 1)
    value = None if solution.value is None else second
    solution = replace(solution, point=point, strategies=task.strategies(point), value=value)
    return solution, None if multipliers is None else second


class Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        pullback: Pullback,
        handover: Handover,
        point: Tensor,
        value: Tensor,
        failed: Tensor,
        *inputs: Tensor,
    ) -> tuple[Tensor, Tensor]:
        ctx.pullback, ctx.handover, ctx.failed = pullback, handover, failed
        # Saving the inputs makes autograd notice if one is changed in place before the backward pass.
        ctx.save_for_backward(*inputs)
        return point.clone(), value.clone()

    @staticmethod
    @opaque
    def backward(ctx: Any, point: Tensor, value: Tensor) -> tuple[Tensor | None, ...]:
        inputs, pullback = ctx.saved_tensors, ctx.pullback
        if ctx.handover.leaves_nothing():
            return None, None, None, None, None, *map(torch.zeros_like, inputs)
        with torch.no_grad(), full_precision():
            upstream = checked_upstream(ctx.failed, point, value)
            gradients = list(pullback(*map(torch.detach, upstream)))
        if torch.is_grad_enabled():
            reason = _why_no_further(pullback, ctx.handover)
            gradients = [g if g is None else _Once.apply(reason, g, point, value, *inputs) for g in gradients]
        return None, None, None, None, None, *gradients


def _why_no_further(pullback: Pullback, handover: Handover) -> str:
    if handover.differentiated_in is not None:
        return (
            "Autograd can pass backward through torchpp.solve twice, and this is the third time. "
            "For hvp use vhp, and for third derivatives nest torch.func transforms."
        )
    subject, advice = pullback.first_order_only
    return f"{subject} has first derivatives only, and no forward mode. {advice}"


class _Once(torch.autograd.Function):
    """Ties a gradient to all that it depends on. `once_differentiable` would miss the inputs."""

    @staticmethod
    def forward(ctx: Any, reason: str, gradient: Tensor, *sources: Tensor) -> Tensor:
        ctx.reason = reason
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError(ctx.reason)
