"""TensorBoard logs."""

import os
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakKeyDictionary

from torch import Tensor

from torchpp._driver.records import Report, Solution
from torchpp._monitors.curves import BY_CALLS, by_calls, report_numbers
from torchpp._monitors.folders import folder_at, own_folder

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# A solve on a shared writer begins where the last one ended, so that curves never overlap.
_next_step: "WeakKeyDictionary[SummaryWriter, int]" = WeakKeyDictionary()
_next_call: "WeakKeyDictionary[SummaryWriter, int]" = WeakKeyDictionary()


class _Borrowed:
    """The user's writer. To purge its folder would erase their own curves, so what is there is skipped."""

    def __init__(self, writer: "SummaryWriter", shown: Mapping[str, int], own_tags: bool) -> None:
        self._writer, self._shown, self._own_tags = writer, shown, own_tags

    def add_text(self, tag: str, words: str, step: int) -> None:
        if step > self._shown.get(f"{tag}/text_summary", -1):
            self._writer.add_text(tag, words, step)

    def add_numbers(self, numbers: Mapping[str, float], step: int) -> None:
        for tag, number in numbers.items():
            if step > self._shown.get(tag, -1):
                self._writer.add_scalar(tag, number, step)
        if not self._own_tags:
            free = _next_call if any(BY_CALLS in tag for tag in numbers) else _next_step
            free[self._writer] = max(step + 1, free.get(self._writer, 0))

    def first_free_step(self) -> int:
        return 0 if self._own_tags else _next_step.get(self._writer, 0)

    def flush(self) -> None:
        self._writer.flush()

    def close(self) -> None:
        """The writer is the user's to close."""


class TensorBoardLog:
    """Writes each report. On leaving, even by an error, all that was written is on disk.

    A run that resumes at `step`, after `calls`, passes the `bookmark` of its earlier log, to go on with the
    same curves. A layer's log has no `calls`. `prefix` goes before every tag.
    """

    def __init__(
        self,
        target: "str | os.PathLike[str] | SummaryWriter",
        settings: Mapping[str, object],
        step: int,
        calls: int | None,
        bookmark: Mapping[str, Any] | None,
        prefix: str = "",
    ) -> None:
        from torchpp._monitors.dashboards import descriptions
        from torchpp._monitors.events import EventFile, last_steps, points_before

        self._sink: EventFile | _Borrowed
        self._prefix, self._broken, token = prefix, False, None
        self._offset = self._call_offset = 0
        self._last_call, self._began, self._flush_due = -1, time.monotonic(), 0.0
        if isinstance(target, str | os.PathLike):
            try:
                folder, token = own_folder(folder_at(target), (bookmark or {}).get("token"))
                # The purge from `step` on also hits the curves that count calls.
                earlier = points_before(folder, BY_CALLS, calls or 0)
                self._sink = file = EventFile(folder, step)
                for summary in descriptions(settings, training=calls is None):
                    file.add_summary(summary, step)
                for call in sorted(call for call in earlier if call >= step):
                    file.add_summary(earlier[call], call)
                file.add_text(f"{prefix}settings", _as_text(settings), step)
                file.flush()
            except OSError as error:
                cause = error.strerror or error
                raise OSError(f"Cannot write logs to {os.fspath(target)!r}: {cause}.") from None
        else:
            folder, shown = folder_at(target.get_logdir()), {}
            self._offset, self._call_offset = _next_step.get(target, 0), _next_call.get(target, 0)
            if bookmark is not None:
                target.flush()
                self._offset, self._call_offset = bookmark["offset"], bookmark.get("call_offset", 0)
                shown = last_steps(folder)
            self._sink = _Borrowed(target, shown, own_tags=bool(prefix))
            self._sink.add_text(f"{prefix}settings", _as_text(settings), self._offset + step)
        self.folder, self._pause = folder.where, folder.pause
        # Checkpoints store this, so its keys must stay.
        self.bookmark = {
            "folder": folder.absolute(),
            "token": token,
            "offset": self._offset,
            "call_offset": self._call_offset,
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.flush()
        finally:
            self.close()

    def close(self) -> None:
        with suppress(OSError):
            self._sink.close()

    def first_free_step(self) -> int:
        """After all that other solves have drawn under the same tags."""
        return self._sink.first_free_step() if isinstance(self._sink, _Borrowed) else 0

    def flush(self) -> None:
        self._attempt(self._sink.flush)
        self._flush_due = time.monotonic() + self._pause

    def flush_if_due(self) -> None:
        if time.monotonic() >= self._flush_due:
            self.flush()

    def add_report(self, report: Report, best_error: Tensor) -> None:
        numbers = report_numbers(report, best_error.to(report.v.dtype))
        self.write(numbers, self._offset + report.step)
        if report.operator_calls > self._last_call:
            self.write(by_calls(numbers), self._call_offset + report.operator_calls)
            self._last_call = report.operator_calls
        if not isinstance(self._sink, _Borrowed):
            self.flush_if_due()

    def add_outcome(self, solution: Solution) -> None:
        numbers = {
            "outcome/converged": solution.converged.float().mean().item(),
            "outcome/steps": solution.steps,
            "outcome/operator_calls": solution.operator_calls,
            "outcome/seconds": time.monotonic() - self._began,
        }
        if solution.passes:
            numbers["outcome/passes"] = solution.passes
        step = self._offset + solution.steps
        self.write(numbers, step)
        self._attempt(lambda: self._sink.add_text("outcome", _as_text({"message": solution.message}), step))

    def write(self, numbers: Mapping[str, float], step: int) -> None:
        tagged = {self._prefix + tag: number for tag, number in numbers.items()}
        self._attempt(lambda: self._sink.add_numbers(tagged, step))

    def _attempt(self, write: Callable[[], None]) -> None:
        if self._broken:
            return
        try:
            write()
        except OSError as error:
            # No reader gets past a record that was cut short, so there is no use in trying again.
            self._broken = True
            problem = f"Cannot write logs to {str(self.folder)!r}: {error.strerror or error}."
            warnings.warn(f"{problem} The solve goes on without them.", RuntimeWarning, stacklevel=2)


def _as_text(settings: Mapping[str, object]) -> str:
    """An indented block is shown as it is, with no Markdown or HTML."""
    return "\n".join(f"    {name}: {' '.join(str(value).split())}" for name, value in settings.items())
