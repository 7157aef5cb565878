"""A first step that needs no task. If it ends a solve that nobody follows, no loop is set up."""

from contextlib import AbstractContextManager

import torch

from torchpp._driver.messages import all_converged
from torchpp._driver.opening import starting_point
from torchpp._driver.records import Solution
from torchpp._driver.run import _plain_arithmetic, aside
from torchpp._driver.stopping import Stopping
from torchpp._problems.task import Problem, Request
from torchpp.methods._choice import direct_method
from torchpp.methods._compiled.records import DirectStep, Start, Wanted


def take_direct_step(
    problem: Problem, anchor: object, start: object, method: object, stopping: Stopping
) -> DirectStep | None:
    """None where there is no such step. Arguments that are wrong are left for `Run` to refuse."""
    step = direct_method(problem, method)
    if (
        step is None
        or isinstance(anchor, Solution)
        or stopping.select == "max_entropy"
        or stopping.max_steps == 0
    ):
        return None
    if isinstance(start, Solution):
        first = Start(starting_point(problem, start), start.anchor, start._witness)
    else:
        first = Start(start)
    return step(anchor, first, Wanted(stopping.nearest, stopping.tol, stopping.atol, stopping.max_seconds))


def direct_solution(step: DirectStep) -> Solution:
    """Of a complete step."""
    each = step.certified
    return Solution(
        point=each.point,
        converged=each.converged,
        status=torch.zeros_like(each.gap, dtype=torch.int64),  # Status.CONVERGED
        message=all_converged(each.gap.numel(), step.steps, "duality gap", step.largest_gap),
        v=each.v,
        epsilon=each.epsilon,
        scale=each.scale,
        distance_bound=each.distance_bound,
        anchor=each.anchor,
        strategies=step.strategies(),
        value=each.value,
        gap=each.gap,
        steps=step.steps,
        operator_calls=step.calls,
        method=step.method,
        _witness=each.witness,
    )


class DirectRun:
    """What the gradients need of a `Run`, for a solve that its direct step has ended."""

    @_plain_arithmetic()
    def __init__(
        self, problem: Problem, anchor: object, start: object, stopping: Stopping, step: DirectStep
    ) -> None:
        self.task = problem._task_for(anchor, starting_point(problem, start), Request(stopping.nearest, None))
        self.stopping, self.certificate = stopping, step.certificate()

    def aside(self) -> AbstractContextManager[None]:
        return aside(self.task)

    def path_end(self) -> None:
        return None
