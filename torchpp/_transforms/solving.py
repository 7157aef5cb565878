"""Run an ordinary solve inside the transforms."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torchpp._copies import altered
from torchpp._driver.records import Solution
from torchpp._driver.run import Run, _plain_arithmetic
from torchpp._problems.general.game import Game
from torchpp._problems.matrix.game import MatrixFreeGame
from torchpp._problems.regularised import TENSOR_RANKS
from torchpp._problems.task import Problem, Task
from torchpp._transforms.capture import Capture, Substitution, captured
from torchpp._transforms.mapping import Mapped, refusal, with_substitution
from torchpp._transforms.node import Root

Solve = Callable[[Problem, object, object, int], Solution]
"""Takes the problem, the anchor, the start and the order of the highest derivative."""


def solve_transformed(
    problem: Problem, anchor: object, start: object, begin: Callable[[object], Run], solve: Solve
) -> Solution:
    """`begin(start)` makes a run, whose first calls show the tensors that the problem uses."""
    with captured() as capture, _plain_arithmetic():
        task = begin(start).task
        if task.data is not None:
            raise RuntimeError(
                "A problem with data cannot be solved under torch.func or forward mode. Use backward() or "
                "torch.autograd.grad, and a batch dimension in place of vmap."
            )
        _touch([*problem.parameters(), *problem.buffers()])
        if isinstance(start, Solution):
            _touch(vars(start).values())
        uses = (
            _uses(capture, problem, task)
            if any(each.batched_at for each in capture.operands.values())
            else None
        )
    operands = list(capture.operands.values())
    vmaps = frozenset().union(*(each.batched_at for each in operands))
    # A gradient for each element needs a copy for each element.
    mapped = [
        bool(each.batched_at or (vmaps and (each.differentiated_at or 0) > min(vmaps))) for each in operands
    ]
    # The outermost transform may be differentiated once more, by ordinary autograd.
    order = max(capture.derivatives, 1) + 1
    records: list[Any] = []

    def run(leaves: list[Tensor]) -> list[Tensor]:
        stand_ins, tensors, sizes = {}, {}, None
        for operand, leaf, is_mapped in zip(operands, leaves, mapped, strict=True):
            stand_ins[id(operand.tensor)] = operand.sample if is_mapped else leaf
            if is_mapped:
                tensors[id(operand.tensor)], sizes = leaf.flatten(0, len(vmaps) - 1), leaf.shape[: len(vmaps)]
        with Substitution(stand_ins):
            whole = (
                (problem, anchor, start)
                if uses is None
                else _batched(problem, anchor, start, Mapped(tensors, task), *uses)
            )
            solution = solve(_for_backward(whole[0], stand_ins), *whole[1:], order)
        records[:] = tree_flatten({field.name: getattr(solution, field.name) for field in fields(solution)})
        outputs = [each for each in records[0] if isinstance(each, Tensor)]
        return outputs if sizes is None else [each.unflatten(0, sizes) for each in outputs]

    root = Root(run, [each.differentiated_at is not None for each in operands], mapped)
    outputs = iter(root(*(each.tensor for each in operands)))
    values, layout = records
    return Solution(
        **tree_unflatten([next(outputs) if isinstance(each, Tensor) else each for each in values], layout)
    )


def _touch(values: Iterable[object]) -> None:
    for each in tree_leaves(list(values)):
        if isinstance(each, Tensor):
            each.detach()


@torch.enable_grad()  # Or the task would answer from the copies that it keeps.
def _uses(capture: Capture, problem: Problem, task: Task) -> tuple[set[int], set[int]]:
    """The ids of the operands that the operator uses, and of those that the set or term uses."""
    capture.seen = in_term = set[int]()
    inside = task.project_to_domain(task.anchor)
    task.resolvent(inside, task.anchor.new_ones(len(inside), 1))
    capture.seen = in_operator = set[int]()
    task.operator(inside)
    _touch([getattr(problem, name, None) for name in TENSOR_RANKS])
    return in_operator, in_term


def _batched(
    problem: Problem, anchor: object, start: object, mapped: Mapped, in_operator: set[int], in_term: set[int]
) -> tuple[Problem, object, object]:
    if not in_term.isdisjoint(mapped.tensors):
        raise refusal("the tensors of a set or a proximal term, or over their gradients")
    if isinstance(start, Solution) and id(start.point) in mapped.tensors:
        has_batch, start = True, problem._stated(cast(Tensor, mapped.point(start.point, "start", None)))
    else:
        has_batch = any(id(each) in mapped.tensors for each in tree_leaves([anchor, start]))
        start = mapped.point(start, "start", problem._variables)
    anchor = mapped.point(anchor, "anchor", problem._variables)
    if not in_operator.isdisjoint(mapped.tensors):
        problem, has_batch = mapped.problem(problem), has_batch or not isinstance(problem, Game)
    return problem, anchor, start if has_batch else problem._stated(mapped.batched_start())


def _for_backward(problem: Problem, stand_ins: dict[int, Tensor]) -> Problem:
    if not isinstance(problem, MatrixFreeGame):
        return problem
    names = ("row_payoffs", "column_payoffs")
    functions = {name: with_substitution(getattr(problem, name), stand_ins) for name in names}
    # The original's modules still tell the dtype.
    return altered(problem, **functions, original=problem)
