"""The log of a layer: one point for each forward pass, all in one run."""

import os
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpp._driver.records import Report, Solution
from torchpp._monitors.curves import log10, report_numbers
from torchpp._monitors.tensorboard import TensorBoardLog

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_layers_on: "weakref.WeakKeyDictionary[SummaryWriter, int]" = weakref.WeakKeyDictionary()


class TrainingLog:
    """Opens its run at the first pass. A copy counts on from the same step, in a new run."""

    def __init__(self, target: "str | os.PathLike[str] | SummaryWriter", step: int = 0) -> None:
        self._target, self._step = target, step
        self._log: TensorBoardLog | None = None
        self._residuals: dict[int, Tensor] = {}
        self._last_backward = -1

    def __reduce__(self) -> tuple[object, ...]:
        return TrainingLog, (self.root, self._step)

    @property
    def root(self) -> str | os.PathLike[str]:
        target = self._target
        return target if isinstance(target, str | os.PathLike) else target.get_logdir()

    def begin_pass(self, settings: Mapping[str, object]) -> Path | str:
        """Returns the run's folder."""
        if self._log is None:
            prefix = ""
            if not isinstance(self._target, str | os.PathLike):
                number = _layers_on[self._target] = _layers_on.get(self._target, 0) + 1
                prefix = f"layer-{number}/" * (number > 1)
            self._log = TensorBoardLog(self._target, settings, self._step, None, None, prefix)
            weakref.finalize(self, self._log.close)
        self._step = max(self._step, self._log.first_free_step())
        return self._log.folder

    def residual_listener(self) -> Callable[[Tensor], None]:
        """Takes the relative residuals of the present pass's backward system."""
        return partial(self._note_residual, self._step)

    def end_pass(self, last: Report, solution: Solution) -> None:
        assert self._log is not None
        numbers = report_numbers(replace(last, v=solution.v, epsilon=solution.epsilon, gap=solution.gap))
        numbers["forward/steps"] = solution.steps
        numbers["forward/operator_calls"] = solution.operator_calls
        numbers["forward/converged"] = solution.converged.float().mean().item()
        self._log.write(numbers, self._step)
        self._log.flush_if_due()
        self._step += 1

    def _note_residual(self, step: int, residual: Tensor) -> None:
        worst = residual.amax()
        self._residuals[step] = worst.maximum(self._residuals.get(step, worst).to(worst))
        # Autograd meets the last pass first, and TensorBoard drops steps that are out of order.
        torch.autograd.Variable._execution_engine.queue_callback(self._write_residuals)

    def _write_residuals(self) -> None:
        assert self._log is not None
        residuals, self._residuals = self._residuals, {}
        for step in sorted(residuals):
            if step > self._last_backward:
                worst, eps = residuals[step].item(), torch.finfo(residuals[step].dtype).eps
                self._log.write(
                    {"backward/residual": worst, "log10/backward_residual": log10(worst, eps)}, step
                )
                self._last_backward = step
        self._log.flush_if_due()
