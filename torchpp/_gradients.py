"""Implicit gradients. A solve keeps no graph; one autograd node joins its answer to the problem's data."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpp._driver.records import Solution
from torchpp._driver.run import Run
from torchpp._problems.backward import Pullback, Refusal, Solved, warn_where
from torchpp._problems.inputs import tensors_in
from torchpp._problems.task import Problem, Task


def attach_gradients(
    problem: Problem,
    anchor: object,
    run: Run,
    solution: Solution,
    on_residual: Callable[[Tensor], None] | None,
) -> Solution:
    """`solution` with its multipliers. If anything requires grad, so do they, the point and the value.

    `anchor` is the user's own.
    """
    task, calls = run.task, run.task.calls.count
    with run.aside():
        flat = task.multipliers(run.certificate)
    if torch.is_grad_enabled() and problem._ranks is not None:
        solution = _refused(problem, anchor, task, solution)
    elif torch.is_grad_enabled():
        y, v = (vector.reshape(task.anchor.shape) for vector in (solution.point, solution.v))
        with without_autocast(y.device):
            solved = Solved(
                y, v, run.stopping.select, solution.operator_calls, run.path_end(), run.certificate.duals
            )
            pullback = problem._pullback(task, solved, anchor)
        solution = replace(solution, operator_calls=solution.operator_calls + task.calls.count - calls)
        if pullback is not None:
            pullback.on_residual = on_residual
            solution, flat = _joined(pullback, task, solution, flat)
    with without_autocast(solution.point.device), torch.set_grad_enabled(solution.point.requires_grad):
        multipliers = task.name_multipliers(flat, solution.point, solution.v)
    return solution if multipliers is None else replace(solution, multipliers=multipliers)


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    kind = device.type
    return torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()


def _refused(problem: Problem, anchor: object, task: Task, solution: Solution) -> Solution:
    """Ranks whose backward passes differed would wait for each other for ever."""
    tensors = [*problem.parameters(), *problem.buffers(), *tensors_in(anchor)]
    inputs = [tensor for tensor in tensors if tensor.requires_grad]
    refusal = Refusal(inputs, "The solution of a problem that is split over ranks cannot be differentiated.")
    return _joined(refusal, task, solution, None)[0] if inputs else solution


def _joined(
    pullback: Pullback, task: Task, solution: Solution, multipliers: Tensor | None
) -> tuple[Solution, Tensor | None]:
    """The node's second output is the value or the flat multipliers. No problem has both."""
    given = [each for each in (multipliers, solution.value) if each is not None]
    second = given[0] if given else torch.zeros_like(solution.scale)
    point, second = Implicit.apply(pullback, solution.point, second, solution.converged, *pullback.inputs)
    value = None if solution.value is None else second
    solution = replace(solution, point=point, strategies=task.strategies(point), value=value)
    return solution, None if multipliers is None else second


class Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, pullback: Pullback, point: Tensor, value: Tensor, converged: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.pullback, ctx.failed = pullback, ~converged.flatten()
        # Saving the inputs makes autograd notice if one is changed in place before the backward pass.
        ctx.save_for_backward(*inputs)
        return point.clone(), value.clone()

    @staticmethod
    def backward(ctx: Any, point: Tensor, value: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        with torch.no_grad(), without_autocast(point.device):
            upstream = [each.detach().reshape(len(ctx.failed), -1) for each in (point, value)]
            wanted = (torch.cat(upstream, -1) != 0).any(-1)
            warn_where(ctx.failed & wanted, "the solve did not converge")
            gradients = list(ctx.pullback(*upstream))
        if torch.is_grad_enabled():
            gradients = [g if g is None else _Once.apply(g, point, value, *inputs) for g in gradients]
        return None, None, None, None, *gradients


class _Once(torch.autograd.Function):
    """Ties a gradient to all that it depends on. `once_differentiable` would miss the inputs."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError(
            "torchpp.solve has first derivatives only. For second ones, take differences of gradients."
        )
