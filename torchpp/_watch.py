"""Take a run to its end, past the monitors, the checkpoint and the user's callback."""

import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from torchpp import __version__
from torchpp._driver.records import Report, Solution
from torchpp._driver.run import Run
from torchpp._monitors.progress import ProgressBar
from torchpp._monitors.tensorboard import TensorBoardLog
from torchpp._monitors.training import TrainingLog
from torchpp._problems.checksum import checksum
from torchpp._problems.task import Problem
from torchpp._ranks import Ranks

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    from torchpp._saved.checkpoint import Checkpoint


def check_log_target(log_dir: object, writer: object) -> None:
    if log_dir is not None and writer is not None:
        raise ValueError("Pass log_dir or writer, not both.")
    if writer is not None and not hasattr(writer, "get_logdir"):
        kind = type(writer).__name__
        raise TypeError(f"writer must be a SummaryWriter, not {kind}. For a folder pass log_dir.")
    if not (log_dir is None or isinstance(log_dir, str | os.PathLike)):
        raise TypeError(f"log_dir must be the path of a folder, not {type(log_dir).__name__}.")


@dataclass(frozen=True, kw_only=True)
class Watchers:
    """The arguments of `solve` that say who is to see the run."""

    log_dir: str | os.PathLike[str] | None
    writer: "SummaryWriter | TrainingLog | None"
    """A layer passes its own log, which takes one point at the end and sees no checks."""
    checkpoint: str | os.PathLike[str] | None
    progress: bool
    callback: Callable[[Report], object] | None

    def __post_init__(self) -> None:
        if not isinstance(self.writer, TrainingLog):
            check_log_target(self.log_dir, self.writer)
        if not (self.checkpoint is None or isinstance(self.checkpoint, str | os.PathLike)):
            raise TypeError(f"checkpoint must be the path of a file, not {type(self.checkpoint).__name__}.")
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function of one report, not {type(self.callback).__name__}.")

    @property
    def absent(self) -> bool:
        """A progress bar does not count, for it shows only on a long solve."""
        return (
            self.log_dir is None and self.writer is None and self.checkpoint is None and self.callback is None
        )


def run_to_end(
    problem: Problem, begin: Callable[[object], Run], start: object, watchers: Watchers, *, method_given: bool
) -> tuple[Run, Solution]:
    """`begin(start)` makes a run."""
    ranks, saver = getattr(problem, "_ranks", None), None
    if ranks is not None and not ranks.alike(watchers.checkpoint is None):
        raise ValueError("Pass checkpoint on every rank, or on none.")
    if watchers.checkpoint is None or not isinstance(problem, Problem):
        run = begin(start)
    else:
        from torchpp._saved.checkpoint import Checkpoint  # It imports every file reader.

        saver = Checkpoint(watchers.checkpoint, problem, begin, start, method_given=method_given)
        run = saver.run

    with ExitStack() as stack:
        folder, log = None, None
        callbacks: list[Callable[[Report], object]] = []
        with Ranks.all_or_none(ranks):
            if ranks is None or ranks.rank == 0:
                folder, log, callbacks = _open_monitors(problem, run, watchers, saver, stack)
        if watchers.callback is not None:
            callbacks.append(watchers.callback)
        for _ in run.checks(watched=bool(callbacks) if ranks is None else ranks.any(bool(callbacks))):
            if (callbacks or ranks is not None) and _ask(callbacks, run.report(), ranks):
                run.stop()
        solution = run.solution()
        if log is not None:
            log.add_outcome(solution)
    return run, replace(solution, log_dir=folder, _variables=problem._variables)


def _open_monitors(
    problem: Problem, run: Run, watchers: Watchers, saver: "Checkpoint | None", stack: ExitStack
) -> tuple[Path | str | None, TensorBoardLog | None, list[Callable[[Report], object]]]:
    callbacks: list[Callable[[Report], object]] = []
    log, folder, target = None, None, watchers.log_dir if watchers.writer is None else watchers.writer
    if target is not None:
        settings = {"problem": problem, **run.settings(), "torchpp": __version__, "torch": torch.__version__}
        if isinstance(target, TrainingLog):
            folder = target.begin_pass(settings)
        else:
            bookmark = None if saver is None else saver.log
            log = stack.enter_context(
                TensorBoardLog(target, settings, run.steps, run.task.calls.count, bookmark)
            )
            folder, add_report = log.folder, log.add_report
            callbacks.append(lambda report: add_report(report, run.certificate.error))
    if saver is not None:
        if log is not None:
            # A checkpoint that is ahead of the curve would leave a hole in it.
            saver.log, saver.before_saving = log.bookmark, log.flush
        stack.enter_context(saver)
        callbacks.append(lambda _: saver.note())
    if watchers.progress and sys.stderr is not None:
        tol = run.stopping.tol_for(run.task.anchor.dtype)
        callbacks.append(stack.enter_context(ProgressBar(tol, run.stopping.atol, run.task.data)))
    return folder, log, callbacks


def _ask(callbacks: list[Callable[[Report], object]], report: Report, ranks: Ranks | None) -> bool:
    # Ranks that took different branches would wait for each other for ever, so first compare them.
    numbers = (int(checksum(each.reshape(1, -1))) for each in (report.point, report.v, report.status))
    if ranks is not None and not ranks.alike(report.step, *numbers):
        raise ValueError(
            f"The ranks differ at step {report.step:,}. Give each the same set, anchor, start and options, "
            "the same kind of device and the same number of threads."
        )
    with Ranks.all_or_none(ranks):
        stop = any(_asks_to_stop(each(report)) for each in callbacks)
    return stop if ranks is None else ranks.any(stop)


def _asks_to_stop(answer: object) -> bool:
    """True, also as a tensor or a NumPy value. What a callback returns by accident is not a request."""
    is_boolean = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
    return is_boolean and bool(torch.as_tensor(answer).all())
