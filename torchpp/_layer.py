"""A solve as a layer of a network."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpp._api import solve
from torchpp._driver.records import Solution
from torchpp._gradients import without_autocast
from torchpp._problems.task import Problem, Request

_MOST_PAIRS = 2**22
# A checkpoint belongs to one problem, and a layer solves a new one with each call.
_NOT_PASSED_ON = ("problem", "start", "checkpoint")


class _LastBatch(NamedTuple):
    """The last batch's contexts `(k, ...)` and solutions `(k, d)`."""

    contexts: Tensor
    points: Tensor


_Memory = _LastBatch  # Its name in the layers that release 0.1.0 pickled.


class EquilibriumLayer(nn.Module):
    """Maps a batch of contexts to the solutions of their problems, with implicit gradients.

    Args:
        model: The module that holds what is learned.
        build: `build(model, context)` returns the problem. It must reach parameters through its first
            argument, so that a copy of the layer uses its own. By default the problem is `model(context)`.
        warm_start: Start each element from the last call's solution for the nearest context.
        **options: Keywords for `solve`, such as `select`, `method` and `tol`.
    """

    __module__ = "torchpp"

    def __init__(
        self,
        model: nn.Module,
        build: Callable[[Any, Tensor], Problem] | None = None,
        *,
        warm_start: bool = True,
        **options: Any,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, not {type(model).__name__}.")
        if not (build is None or callable(build)):
            raise TypeError(
                f"build must be a function of the model and a context, not {type(build).__name__}."
            )
        if not isinstance(warm_start, bool):
            raise TypeError(f"warm_start must be True or False, not {warm_start!r}.")
        known = [name for name in inspect.signature(solve).parameters if name not in _NOT_PASSED_ON]
        for name in options:
            if name == "anchor":
                raise TypeError("Pass the anchor with each call, as in layer(context, anchor).")
            if name not in known:
                raise TypeError(
                    f"EquilibriumLayer has no option {name!r}. It passes on {', '.join(known[1:])}."
                )
        self.model, self._build, self._warm_start, self._options = model, build, warm_start, options
        # Not a buffer: its shape follows the batch, and it changes only the cost.
        self._memory: _LastBatch | None = None

    def forward(self, context: Tensor, anchor: object = None) -> Tensor:
        """The solutions' points, `(..., d)`."""
        return self.solve(context, anchor).point

    def solve(self, context: Tensor, anchor: object = None) -> Solution:
        """The whole `Solution`, with its strategies, value and status."""
        if not isinstance(context, Tensor):
            raise TypeError(f"context must be a tensor, not {type(context).__name__}.")
        problem = self.model(context) if self._build is None else self._build(self.model, context)
        if not isinstance(problem, Problem):
            source = "Without build, model(context)" if self._build is None else "build(model, context)"
            raise TypeError(
                f"{source} must return a MatrixGame, a Game or an Inclusion, not {type(problem).__name__}."
            )
        solution = solve(problem, anchor, start=self._start(problem, context, anchor), **self._options)
        if self._warm_start:
            self._remember(context, solution)
        return solution

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options.items())

    @torch.no_grad()
    def _remember(self, context: Tensor, solution: Solution) -> None:
        batch, self._memory = solution.converged.shape, None
        if context.shape[: len(batch)] == batch and (good := solution.converged.flatten()).any():
            contexts = context.reshape(len(good), *context.shape[len(batch) :])
            points = solution.point.reshape(len(good), -1)
            self._memory = _LastBatch(contexts[good.to(context.device)], points[good])

    @torch.no_grad()
    def _start(self, problem: Problem, context: Tensor, anchor: object) -> Tensor | None:
        """A start that does not fit would impose its own batch and dtype on the answer, or be refused."""
        if (start := self._recall(context)) is None:
            return None
        with without_autocast(start.device):
            task = problem._task_for(anchor, None, Request(nearest=False, rows=None))
        cold = task.unflatten(task.anchor)
        return (
            start
            if (start.shape, start.dtype, start.device) == (cold.shape, cold.dtype, cold.device)
            else None
        )

    def _recall(self, context: Tensor) -> Tensor | None:
        if self._memory is None:
            return None
        old, points = self._memory
        split = context.ndim - (old.ndim - 1)
        if split < 0 or context.shape[split:] != old.shape[1:] or context.numel() == 0:
            return None
        if context.device != old.device:
            return None
        batch = context.shape[:split]
        new, old = context.reshape(batch.numel(), -1).float(), old.reshape(len(old), -1).float()
        if len(new) * len(old) > _MOST_PAIRS:
            return points.reshape(*batch, -1) if len(new) == len(old) else None
        return points[torch.cdist(new, old).argmin(-1).to(points.device)].reshape(*batch, -1)
