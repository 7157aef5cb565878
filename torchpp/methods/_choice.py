"""The default method for each kind of problem, and the refusal of one that does not fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torchpp import methods
from torchpp._problems.matrix.game import MatrixGame
from torchpp._problems.matrix.tables.dense import DenseTable
from torchpp._problems.matrix.task import MatrixTask
from torchpp._problems.task import Kind, Task
from torchpp._problems.trees.task import TreeTask
from torchpp.methods._base import Method
from torchpp.methods._compiled.records import DirectStep, Start, Wanted
from torchpp.methods._compiled.step import pivot_compiled
from torchpp.methods._lagrangian.method import suits as suits_lagrangian

_LITTLE_WORK = 330**3
"""Below this n·m·min(n, m), a factorisation costs less than a first-order start would."""
_LITTLE_WORK_ON_A_GPU = 2000**3
"""There a first-order start costs its launches, of which it makes five times as many."""
_MOST_ENTRIES = 2**25
"""Above this, the interior-point method's float64 work arrays would take more than about a gigabyte."""
_MOST_TREE_ENTRIES = 2**20
"""Sequences and payoff entries, of the whole batch. Beyond this the factors may grow too large."""
_ALWAYS_FACTORED = 2**26
"""Up to this batch·sequences², even a dense factor is affordable."""


def choose_method(task: Task, method: Method[Any] | None) -> Method[Any]:
    if method is None:
        return _DEFAULTS[task.kind](task)
    if task.kind not in method._fits:
        others = [name for name in methods.__all__ if task.kind in getattr(methods, name)._fits]
        raise ValueError(
            f"{type(method).__name__} does not solve {task.kind.value}. "
            f"Leave out method, or use {' or '.join(name for name in others if name != 'Method')}."
        )
    return method


def direct_method(
    problem: object, method: object
) -> Callable[[object, Start, Wanted], DirectStep | None] | None:
    """The method's first step, if it may be taken with no task."""
    if isinstance(problem, MatrixGame) and (method is None or type(method) is methods.InteriorPoint):
        return partial(pivot_compiled, problem, _LITTLE_WORK)
    return None


def takes_rows(method: Method[Any]) -> bool:
    return Kind.CONSTRAINED in method._fits


def _for_matrix(game: MatrixTask) -> Method[Any]:
    n, m = game.table.shape
    if not isinstance(game.table, DenseTable) or n * m > _MOST_ENTRIES:
        return methods.PrimalDual()
    if n * m * min(n, m) <= _LITTLE_WORK:
        return methods.InteriorPoint()
    # The interior-point method needs float64, which MPS lacks, and room for the whole batch.
    if game.anchor.device.type == "mps" or len(game.anchor) * n * m > 4 * _MOST_ENTRIES:
        return methods.PrimalDual()
    if not game.anchor.is_cpu and n * m * min(n, m) <= _LITTLE_WORK_ON_A_GPU:
        return methods.InteriorPoint()
    # At a loose tolerance its first-order stage finishes alone.
    return methods.WorkingSet()


def _for_tree(game: TreeTask) -> Method[Any]:
    batch, sequences = game.anchor.shape
    sparse = batch * (4 * sequences + len(game.payoffs.values)) <= _MOST_TREE_ENTRIES
    small = sparse or batch * sequences**2 <= _ALWAYS_FACTORED
    # The interior-point method needs float64, which MPS lacks.
    return methods.InteriorPoint() if small and game.anchor.device.type != "mps" else methods.PrimalDual()


_DEFAULTS: dict[Kind, Callable[[Any], Method[Any]]] = {
    Kind.INCLUSION: lambda task: (
        methods.AugmentedLagrangian() if suits_lagrangian(task) else methods.Newton()
    ),
    Kind.CONSTRAINED: lambda _: methods.InteriorPoint(),
    Kind.MATRIX: _for_matrix,
    Kind.SPLIT: lambda _: methods.PrimalDual(),
    Kind.SMOOTH: lambda _: methods.LogitPath(),
    Kind.MAX_ENTROPY: lambda _: methods.LogitPath(),
    Kind.TREE: _for_tree,
    Kind.SMOOTH_TREE: lambda _: methods.LogitPath(),
}
