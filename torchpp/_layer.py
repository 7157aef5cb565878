"""A solve as a layer of a network."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from torch import Tensor, nn

from torchpp._api import solve
from torchpp._driver.records import Solution
from torchpp._layer_starts import LastBatch, choose_start, remember, setting_of
from torchpp._monitors.training import TrainingLog
from torchpp._opaque import opaque
from torchpp._problems.task import Problem
from torchpp._transforms.capture import captured, is_transformed
from torchpp._watch import check_log_target

# A checkpoint belongs to one problem, and a layer solves a new one with each call.
_NOT_PASSED_ON = ("problem", "start", "checkpoint")
_Memory = _LastBatch = LastBatch  # Its names in layers that were pickled earlier.


class EquilibriumLayer(nn.Module):
    """Maps a batch of contexts to the solutions of their problems, with implicit gradients.

    If the problem's functions do not accept the points that it would choose alone, the layer takes the dtype
    and the device from the model or the context, and the batch from what F returns.

    Args:
        model: The module that holds what is learned.
        build: `build(model, context)` returns the problem. It must reach parameters through its first
            argument, so that a copy of the layer uses its own. By default the problem is `model(context)`.
        warm_start: Start each element from the last call's solution for the nearest context.
        **options: Keywords for `solve`, such as `select`, `method` and `tol`. With `log_dir` or `writer`
            each forward pass adds one point to one TensorBoard run.

    Example:
        ```python
        import torch, torchpp


        def build(operator, context):
            return torchpp.Inclusion(operator.given(context), torchpp.sets.NonNegative())


        operator = torchpp.operators.MonotoneLinear(4, context_size=2, modulus=0.1)
        layer = torchpp.EquilibriumLayer(operator, build)
        points = layer(torch.randn(8, 2))  # (8, 4)
        points.sum().backward()
        ```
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
        self._memory: LastBatch | None = None
        self._take_over_logging()

    def _take_over_logging(self) -> None:
        log_dir, writer = self._options.pop("log_dir", None), self._options.get("writer")
        if not isinstance(writer, TrainingLog):
            check_log_target(log_dir, writer)
            if (target := log_dir if writer is None else writer) is not None:
                self._options["writer"] = TrainingLog(target)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._take_over_logging()  # Release 0.1.0 pickled `log_dir` among the options.

    @opaque
    def forward(self, context: Tensor, anchor: object = None) -> Any:
        """The solutions' points `(..., d)`, or their variables if the problem has a `shape`."""
        solution = self.solve(context, anchor)
        return solution.point if solution._variables is None else solution.variables

    @opaque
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
        # No tensor may outlive a transform, so under one the layer has no memory.
        ordinary = not is_transformed()
        setting = setting_of(problem, anchor, self.model, context) if self._warm_start and ordinary else None
        with nullcontext() if ordinary else captured():
            memory = self._memory if ordinary else None
            start = choose_start(problem, anchor, self.model, context, memory, setting)
        solution = solve(
            problem, anchor, start=None if start is None else problem._stated(start), **self._options
        )
        if self._warm_start and ordinary:
            self._memory = remember(context, solution, setting)
        return solution

    def extra_repr(self) -> str:
        options = dict(self._options)
        if (log := options.pop("writer", None)) is not None:
            options["log_dir"] = log.root
        return ", ".join(f"{name}={value!r}" for name, value in options.items())
