"""A progress bar for long solves on a terminal."""

import math
from typing import Self

from tqdm import tqdm

from torchpp._batch import norm
from torchpp._driver.records import Report
from torchpp._problems.data.mean import DataMean
from torchpp._status import Status

DELAY_SECONDS = 1.0


class ProgressBar:
    """Fills with the digits that the worst element has gained, since the number of steps is unknown."""

    def __init__(self, tol: float, atol: float | None, data: DataMean | None = None) -> None:
        self._tol, self._atol, self._data = tol, atol, data
        self._first_distance: float | None = None
        self._text = ""
        layout = "{percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
        self._bar = tqdm(
            total=1.0, bar_format=layout, delay=DELAY_SECONDS, leave=False, disable=None, miniters=0
        )

    def __enter__(self) -> Self:
        if self._data is not None and not self._bar.disable:
            self._data.passes.on_pass = self._count_pass
        return self

    def __exit__(self, *_: object) -> None:
        if self._data is not None:
            self._data.passes.on_pass = None
        self._bar.close()

    def _count_pass(self, passes: int) -> None:
        """Between checks, which may be many passes apart."""
        self._describe(passes)
        self._bar.update(0)

    def _describe(self, passes: int) -> None:
        self._bar.set_postfix_str(self._text + f", pass {passes:,}" * bool(passes), refresh=False)

    def __call__(self, report: Report) -> None:
        if self._bar.disable:
            return
        error = norm(report.v).squeeze(-1).maximum(report.epsilon) if report.gap is None else report.gap
        excess = (error / (self._atol or self._tol * report.scale)).nan_to_num(1.0).amax().item()
        distance = math.log(max(excess, 1.0))
        self._first_distance = self._first_distance or distance
        text = (
            f"step {report.step:,}, {'residual' if report.gap is None else 'gap'} {error.amax().item():.1e}"
        )
        if report.status.ndim:
            text += f", {int((report.status != Status.RUNNING).sum()):,} of {report.status.numel():,} done"
        self._text = text
        self._describe(report.passes)
        done = 1 - distance / self._first_distance if self._first_distance else 0.0
        self._bar.update(max(min(done, 0.99) - self._bar.n, 0.0))
