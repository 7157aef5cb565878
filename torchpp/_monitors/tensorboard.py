"""TensorBoard logs."""

import itertools
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Self
from weakref import WeakKeyDictionary

import torch

from torchpp._batch import norm
from torchpp._driver.records import Report

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_MARKER = ".torchpp-run"

# A solve on a shared writer begins where the last one ended, so that curves never overlap.
_next_step: "WeakKeyDictionary[SummaryWriter, int]" = WeakKeyDictionary()


def claim_folder(log_dir: Path) -> Path:
    """`log_dir` if it holds no run, or else a new folder inside it. Safe against other processes."""
    for number in itertools.count(1):
        folder = log_dir if number == 1 else log_dir / f"solve-{number}"
        folder.mkdir(parents=True, exist_ok=True)
        if not any(folder.glob("*tfevents*")):
            try:
                (folder / _MARKER).touch(exist_ok=False)
            except FileExistsError:
                continue
            return folder
    raise AssertionError("unreachable")


class TensorBoardLog:
    """Writes each report. On leaving, even by an error, all that was written is on disk."""

    def __init__(
        self, writer: "SummaryWriter", settings: Mapping[str, object], *, owned: bool = False
    ) -> None:
        self._writer, self._owned = writer, owned
        self._first_step = _next_step.get(writer, 0)
        self.folder = Path(writer.get_logdir())
        lines = [f"{name}: {' '.join(str(value).split())}" for name, value in settings.items()]
        # An indented block is shown as it is, with no Markdown or HTML.
        writer.add_text("settings", "\n".join(f"    {line}" for line in lines), self._first_step)

    @classmethod
    def open(cls, log_dir: str | os.PathLike[str], settings: Mapping[str, object]) -> Self:
        from torch.utils.tensorboard import SummaryWriter

        try:
            folder = claim_folder(Path(log_dir).expanduser())
        except OSError as error:
            raise OSError(f"Cannot write logs to {os.fspath(log_dir)!r}: {error.strerror}.") from None
        # TensorBoard ignores a run's first purge marker, so a run must start with one to be resumable.
        return cls(SummaryWriter(str(folder), purge_step=0, flush_secs=5), settings, owned=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._owned:
            self._writer.close()
        else:
            self._writer.flush()

    def __call__(self, report: Report) -> None:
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
        step = self._first_step + report.step
        for tag, (least, median, greatest) in zip(curves, summary, strict=True):
            if not math.isnan(median):
                self._writer.add_scalar(tag, least if tag == "iterates/step_length" else greatest, step)
                if report.status.ndim:
                    self._writer.add_scalar(f"{tag}_median", median, step)
        _next_step[self._writer] = step + 1
