"""A batch, split along its first dimension."""

import os
import warnings
import zlib
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpp._api import solve
from torchpp._driver.records import Report, Solution
from torchpp._problems.task import Problem
from torchpp._ranks import Ranks
from torchpp._status import ConvergenceWarning


def solve_batch(problem: Problem, anchor: object = None, **options: Any) -> Solution:
    """Each rank solves its own part of a batch, and gets all the solutions, in the order of the ranks.

    The ranks do not talk while they solve. Rank 0 logs, and shows progress, for its own part; a callback sees
    and stops its own rank's part. Rank r > 0 keeps its checkpoint beside rank 0's, with ".rank{r}" added.

    Args:
        problem: This rank's elements. The parts may differ in the size of the first batch dimension.
        anchor: For those elements, like `start`.
        **options: Those of `torchpp.solve`.
    """
    ranks = Ranks()
    roll_call = _RollCall(ranks)
    try:
        if getattr(problem, "_ranks", None) is not None:
            raise TypeError("solve_batch takes a rank's own elements, not a problem that is already split.")
        with warnings.catch_warnings():
            # One warning follows, for the whole batch.
            warnings.filterwarnings("ignore", ".*(The solve|did not converge)", ConvergenceWarning)
            own = solve(problem, anchor, **_for_rank(options, ranks, roll_call))
        if own.status.ndim == 0:
            raise ValueError("solve_batch needs a batch on every rank. For one game pass payoffs[None].")
    except Exception as error:
        if not roll_call.failed:
            ranks.share_failure(error)
        raise
    roll_call.answer()
    ranks.share_failure(None)
    solution = _join(own, ranks)
    if not solution.converged.all():
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=2)
    return solution


class _RollCall:
    """Lets a rank learn at the start, not after hours, that another has refused its arguments."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._answered, self.failed = ranks, False, False

    def answer(self) -> None:
        if not self._answered:
            self._answered = self.failed = True
            self._ranks.share_failure(None)
            self.failed = False


def _for_rank(options: dict[str, Any], ranks: Ranks, roll_call: _RollCall) -> dict[str, Any]:
    options = dict(options)
    checkpoint, callback = options.get("checkpoint"), options.get("callback")
    if ranks.rank:
        options.update(log_dir=None, writer=None, progress=False)
        if isinstance(checkpoint, str | os.PathLike):
            options["checkpoint"] = Path(f"{os.fspath(checkpoint)}.rank{ranks.rank}")

    def answer_first(report: Report) -> object:
        roll_call.answer()
        return callback and callback(report)

    # A callback makes checks more frequent, as a checkpoint has done already.
    if checkpoint is not None and (callback is None or callable(callback)):
        options["callback"] = answer_first
    return options


def _map_nested(function: Callable[[Tensor], Any], multipliers: Any) -> Any:
    if isinstance(multipliers, tuple):
        return tuple(_map_nested(function, part) for part in multipliers)
    return multipliers and {name: function(values) for name, values in multipliers.items()}


def _join(own: Solution, ranks: Ranks) -> Solution:
    values = {field.name: getattr(own, field.name) for field in fields(own)}
    tensors = {name: value for name, value in values.items() if isinstance(value, Tensor)}
    # Messages of different lengths would end the processes.
    layout = [(part.shape[1:], part.dtype) for part in (*tensors.values(), *(own.strategies or ()))]
    layout.append(_map_nested(lambda part: part.shape[1:], own.multipliers))
    if not ranks.alike(zlib.crc32(repr(layout).encode())):
        raise ValueError(
            "The ranks' problems must agree in kind, dtype and shape, but for the first dimension."
        )
    failures = int((~own.converged).sum())
    counts, steps, calls, failed = zip(
        *ranks.each(len(own.point), own.steps, own.operator_calls, failures), strict=True
    )
    first, last = sum(counts[: ranks.rank]), sum(counts[: ranks.rank + 1])

    def gather(part: Tensor) -> Tensor:
        whole = part.new_zeros(
            sum(counts), *part.shape[1:], dtype=None if part.is_floating_point() else torch.int64
        )
        whole[first:last] = part.detach()
        whole = ranks.sum(whole.to(ranks.device)).to(part)
        # The rank's own elements keep their gradients.
        return torch.cat([whole[:first], part, whole[last:]])

    joined: dict[str, Any] = {name: gather(value) for name, value in tensors.items()}
    if own.strategies is not None:
        joined["strategies"] = tuple(map(gather, own.strategies))
    joined["multipliers"] = _map_nested(gather, own.multipliers)
    total = joined["status"].numel()
    message = f"All {total:,} elements converged in {max(steps):,} steps, on {ranks.size} ranks."
    if any(failed):
        worst = failed.index(max(failed))
        words = (ranks.broadcast(own.message.encode(), worst) or b"").decode()
        message = f"{sum(failed):,} of {total:,} elements did not converge. On rank {worst}: {words}"
    return replace(own, **joined, message=message, steps=max(steps), operator_calls=max(calls))
