"""TensorBoard logs."""

import itertools
import math
import os
import secrets
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakKeyDictionary

import torch

from torchpp._batch import norm
from torchpp._driver.records import Report

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_MARKER = ".torchpp-run"

# A solve on a shared writer begins where the last one ended, so that curves never overlap.
_next_step: "WeakKeyDictionary[SummaryWriter, int]" = WeakKeyDictionary()


def _own_folder(log_dir: Path, token: str | None) -> tuple[Path, str]:
    """The folder that was claimed with this token, even if `log_dir` has moved since, or else a new claim.

    That is `log_dir` if it holds no run, or a new folder inside it. Safe against other processes.
    """
    if token:
        for claim in itertools.chain(log_dir.glob(_MARKER), log_dir.glob(f"solve-*/{_MARKER}")):
            if claim.read_bytes() == token.encode():
                return claim.parent, token
    for number in itertools.count(1):
        folder = log_dir if number == 1 else log_dir / f"solve-{number}"
        folder.mkdir(parents=True, exist_ok=True)
        if not any(folder.glob("*tfevents*")):
            with suppress(FileExistsError), (folder / _MARKER).open("x") as marker:
                marker.write(token := secrets.token_hex(8))
                return folder, token
    raise AssertionError("unreachable")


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
            _next_step[self._writer] = max(step + 1, self.first_free_step())

    def first_free_step(self) -> int:
        return 0 if self._own_tags else _next_step.get(self._writer, 0)

    def flush(self) -> None:
        self._writer.flush()

    def close(self) -> None:
        """The writer is the user's to close."""


class TensorBoardLog:
    """Writes each report. On leaving, even by an error, all that was written is on disk.

    A run that resumes at `step` passes the `bookmark` of its earlier log, to go on with the same curves.
    `prefix` goes before every tag.
    """

    def __init__(
        self,
        target: "str | os.PathLike[str] | SummaryWriter",
        settings: Mapping[str, object],
        step: int,
        bookmark: Mapping[str, Any] | None,
        prefix: str = "",
    ) -> None:
        from torchpp._monitors.events import EventFile, last_steps

        self._sink: EventFile | _Borrowed
        self._prefix, self._offset, self._broken, token = prefix, 0, False, None
        if isinstance(target, str | os.PathLike):
            try:
                self.folder, token = _own_folder(Path(target).expanduser(), (bookmark or {}).get("token"))
                self._sink = EventFile(self.folder, step)
                self._sink.add_text(f"{prefix}settings", _as_text(settings), step)
                self._sink.flush()
            except OSError as error:
                raise OSError(f"Cannot write logs to {os.fspath(target)!r}: {error.strerror}.") from None
        else:
            self.folder, self._offset, shown = Path(target.get_logdir()), _next_step.get(target, 0), {}
            if bookmark is not None:
                target.flush()
                self._offset, shown = bookmark["offset"], last_steps(self.folder)
            self._sink = _Borrowed(target, shown, own_tags=bool(prefix))
            self._sink.add_text(f"{prefix}settings", _as_text(settings), self._offset + step)
        # Checkpoints store this, so its keys must stay.
        self.bookmark = {"folder": str(self.folder.absolute()), "token": token, "offset": self._offset}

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

    def __call__(self, report: Report) -> None:
        self.write(report_numbers(report), self._offset + report.step)
        if not isinstance(self._sink, _Borrowed):
            self.flush()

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


def report_numbers(report: Report) -> dict[str, float]:
    curves = {
        "certificate/v_norm": norm(report.v).squeeze(-1),
        "certificate/epsilon": report.epsilon,
        "iterates/step_gap": report.step_gap,
        "iterates/prox_gap": report.prox_gap,
        "iterates/anchor_distance": report.anchor_distance,
        "iterates/step_length": report.step_length,
    }
    if report.gap is not None:
        curves["certificate/duality_gap"] = report.gap
    values = torch.stack([curve.flatten() for curve in curves.values()])
    # One transfer from the device.
    summary = values.nanquantile(values.new_tensor([0.0, 0.5, 1.0]), dim=-1).T.tolist()
    numbers = {}
    for tag, (least, median, greatest) in zip(curves, summary, strict=True):
        if not math.isnan(median):
            numbers[tag] = least if tag == "iterates/step_length" else greatest
            if report.status.ndim:
                numbers[f"{tag}_median"] = median
    return numbers
