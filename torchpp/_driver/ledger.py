"""The best certificate and the status of every batch element."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import norm, pick, put, take
from torchpp._driver.audit import Faults
from torchpp._driver.records import Report, Solution
from torchpp._driver.stopping import Grade, Stopping
from torchpp._problems.task import Certificate, Task
from torchpp._status import Status
from torchpp.methods._base import Progress


class _Trace(NamedTuple):
    """The latest check, as a report needs it."""

    certificate: Certificate
    iterate: Tensor
    previous: Tensor
    centre: Tensor
    step_length: Tensor
    accepted: Tensor


class Entry(NamedTuple):
    status: Tensor
    best: Certificate
    """Its distance bound and witness are the best of all checks, whichever point they came with."""
    guessed: Tensor
    """Where the best point is still the user's start."""
    latest: _Trace


class Ledger:
    def __init__(
        self, task: Task, stopping: Stopping, opening: Certificate, guessed: Tensor, faults: Faults | None
    ) -> None:
        self._task, self._stopping = task, stopping
        self._before_end: Entry | None = None
        if faults is not None:
            opening = opening._replace(distance_bound=opening.distance_bound.masked_fill(faults.any(), 0))
        y, unknown = opening.triple.y, torch.full_like(opening.error, torch.nan)
        running = torch.full_like(opening.error, Status.RUNNING, dtype=torch.int64)
        trace = _Trace(opening, y, y * torch.nan, y * torch.nan, unknown, running < 0)
        trace = trace._replace(step_length=unknown.to(y.dtype))
        self._entries = Entry(
            self._settle(self._grade(opening, guessed), running, None, faults), opening, guessed, trace
        )

    @property
    def status(self) -> Tensor:
        return self._entries.status

    @property
    def best(self) -> Certificate:
        return self._entries.best

    def _grade(self, best: Certificate, guessed: Tensor) -> Grade:
        return self._stopping.grade(best, best.distance_bound, self._task.anchor, guessed)

    @staticmethod
    def _settle(
        grade: Grade, ending: Tensor, wait: Tensor | None = None, faults: Faults | None = None
    ) -> Tensor:
        """The status that the grade earns, or else `ending`."""
        if faults is None and not grade.at_rounding.any():
            return ending
        over = ending != Status.RUNNING
        done = grade.at_rounding & grade.near & (ending != Status.DIVERGED)
        if wait is not None:
            done = done & (over | ~wait)
        gave_up = over & (ending != Status.INVALID_STEP) & (ending != Status.DIVERGED)
        status = ending.where(~(gave_up & grade.solved), Status.NOT_NEAREST)
        status = torch.where(grade.solved, Status.CONVERGED, Status.PRECISION_LIMIT).where(done, status)
        if faults is None:
            return status
        # With the bound withheld, more steps cannot show a solution to be the nearest.
        status = status.masked_fill(faults.not_monotone & grade.solved & ~grade.near, Status.NOT_NEAREST)
        return status.masked_fill(faults.random, Status.RANDOM_OPERATOR)

    def record(
        self, index: Tensor, certificate: Certificate, progress: Progress, faults: Faults | None
    ) -> None:
        """Enter a check of the elements at `index`."""
        everyone = len(index) == len(self.status)
        old = self._entries if everyone else take(self._entries, index)
        anchor = self._task.anchor if everyone else self._task.anchor[index]
        proof = pick(certificate.distance_bound > old.best.distance_bound, certificate, old.best)
        bound = proof.distance_bound
        if progress.cuts_hold is not None:
            bound = bound.where(progress.cuts_hold, 0.0)
        if faults is not None:
            bound = bound.masked_fill(faults.any(), 0)
        grade = self._stopping.grade(certificate, bound, anchor)
        old_grade = self._stopping.grade(old.best, bound, anchor, old.guessed)
        finite = certificate.error.isfinite()
        better = finite & (grade.rank <= old_grade.rank)
        best, guessed = pick(better, certificate, old.best), old.guessed & ~better
        best = best._replace(
            distance_bound=bound, witness=(proof if best.shortfall is None else best).witness
        )
        trace = _Trace(
            pick(finite, certificate, old.latest.certificate),
            progress.iterate.to(anchor.dtype),
            progress.previous.to(anchor.dtype),
            progress.centre.to(anchor.dtype),
            progress.step_length.to(anchor.dtype),
            progress.accepted,
        )
        status = self._settle(pick(better, grade, old_grade), progress.status, progress.provisional, faults)
        new = Entry(status, best, guessed, trace)
        new = pick(old.status == Status.RUNNING, new, old)
        self._entries = new if everyone else put(self._entries, index, new)

    def end(self, reason: Status) -> None:
        """End the elements that are still running."""
        self._before_end = self.memory()
        settled = self._settle(
            self._grade(self.best, self._entries.guessed), torch.full_like(self.status, reason)
        )
        self._entries = self._entries._replace(
            status=settled.where(self.status == Status.RUNNING, self.status)
        )

    def review_nearness(self) -> None:
        """At the end, ask the task about the solutions that the cuts have not shown to be the nearest."""
        doubted, best = self.status == Status.NOT_NEAREST, self.best
        if not doubted.any():
            return
        tol = self._stopping.relative(best.scale, self._task.anchor.dtype)
        if (bound := self._task.distance_if_nearest(best, tol)) is not None:
            nearest = doubted & ~bound.isnan()
            best = best._replace(distance_bound=best.distance_bound.fmax(bound.where(nearest, 0.0)))
            self._before_end = self.memory()
            self._entries = self._entries._replace(
                status=self.status.masked_fill(nearest, Status.CONVERGED), best=best
            )

    def memory(self) -> Entry:
        """Without what `end` did, since the next run has limits of its own."""
        return self._before_end or self._entries

    def recall(self, entries: Entry) -> None:
        self._entries, self._before_end = entries, None

    def _vector(self, z: Tensor) -> Tensor:
        return self._task.unflatten(z).clone()

    def _number(self, column: Tensor) -> Tensor:
        dtype = self._task.anchor.dtype if column.is_floating_point() else column.dtype
        return column.reshape(self._task.batch_shape).to(dtype, copy=True)

    def report(self, step: int) -> Report:
        trace = self._entries.latest
        (y, v, epsilon), gap = trace.certificate.triple, trace.certificate.gap
        return Report(
            step=step,
            point=self._vector(y),
            status=self._number(self.status),
            v=self._vector(v),
            epsilon=self._number(epsilon),
            gap=None if gap is None else self._number(gap),
            scale=self._number(trace.certificate.scale),
            distance_bound=self._number(self.best.distance_bound),
            iterate=self._vector(trace.iterate),
            centre=self._vector(trace.centre),
            step_length=self._number(trace.step_length),
            accepted=self._number(trace.accepted),
            step_gap=self._number(norm(trace.iterate - trace.previous)),
            prox_gap=self._number(norm(y - trace.centre)),
            anchor_distance=self._number(norm(trace.iterate - self._task.anchor)),
            operator_calls=self._task.calls.count,
            passes=self._task.passes,
        )

    def solution(self, steps: int, method: str, message: str, error_bound: Tensor | None = None) -> Solution:
        best = self.best
        if error_bound is None:
            error_bound = torch.full_like(best.error, torch.inf)
        else:
            distance = norm(best.triple.y - self._task.anchor) * (1 - 4 * torch.finfo(error_bound.dtype).eps)
            best = best._replace(distance_bound=best.distance_bound.fmax(distance - error_bound))
        point = self._vector(best.triple.y)
        return Solution(
            point=point,
            converged=self._number(self.status == Status.CONVERGED),
            status=self._number(self.status),
            message=message,
            v=self._vector(best.triple.v),
            epsilon=self._number(best.triple.epsilon),
            scale=self._number(best.scale),
            distance_bound=self._number(best.distance_bound),
            error_bound=self._number(error_bound),
            anchor=self._vector(self._task.anchor),
            strategies=self._task.strategies(point),
            value=None if best.value is None else self._number(best.value),
            gap=None if best.gap is None else self._number(best.gap),
            steps=steps,
            operator_calls=self._task.calls.count,
            passes=self._task.passes,
            method=method,
            _witness=None if best.witness is None else self._vector(best.witness),
        )
