"""The loop that every method runs under."""

import time
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpp._batch import take
from torchpp._deadline import OutOfTimeError, deadline
from torchpp._driver.audit import Audit, Faults
from torchpp._driver.ledger import Ledger
from torchpp._driver.messages import summarise
from torchpp._driver.opening import opening_claim, starting_point
from torchpp._driver.records import Report, Solution
from torchpp._driver.snapshot import Snapshot, holds
from torchpp._driver.stopping import Due, Stopping
from torchpp._precision import full_precision
from torchpp._problems.matrix.max_entropy import MaxEntropyTask
from torchpp._problems.task import Certificate, Claim, Problem, Request, Task, Triple
from torchpp._ranks import Ranks
from torchpp._status import Status
from torchpp.methods._base import Goal, Method
from torchpp.methods._choice import choose_method, takes_rows
from torchpp.methods._compiled.records import DirectStep
from torchpp.methods._protocol import implementation


@contextmanager
def _plain_arithmetic() -> Iterator[None]:
    """No graph, no rounding to spoil a certificate, and tensors that autograd may use later."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(full_precision())
        yield


@contextmanager
def aside(task: Task) -> Iterator[None]:
    """For calls of the task that are no part of the solve, and must leave no trace in it."""
    calls = task.calls
    count, recent = calls.count, calls.recent.copy()
    try:
        with _plain_arithmetic():
            yield
    finally:
        calls.count, calls.recent = count, recent


class Run:
    """One solve. Making it checks the arguments and the first point."""

    @_plain_arithmetic()
    def __init__(
        self,
        problem: Problem,
        anchor: object,
        start: object,
        method: Method[Any] | None,
        stopping: Stopping,
        direct: DirectStep | None = None,
    ) -> None:
        """`direct` is the first step, if that has already been taken."""
        self._began = time.monotonic() if direct is None else direct.began
        self._direct = direct if direct and direct.steps else None
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a MatrixGame, a TreeGame, a Game or an Inclusion, "
                f"not {type(problem).__name__}. For a table of payoffs pass MatrixGame(payoffs)."
            )
        if isinstance(anchor, Solution):
            raise TypeError(
                "anchor must be a point. Pass solution.point, or start=solution for a warm start."
            )
        if not (method is None or isinstance(method, Method)):
            raise TypeError(
                f"method must be None or an instance such as torchpp.methods.Tseng(), not {method!r}."
            )
        self._problem, self.stopping, self._ranks = problem, stopping, problem._ranks
        request = Request(stopping.nearest, None if method is None else takes_rows(method))
        with self._deadline():
            task = problem._task_for(anchor, starting_point(problem, start), request)
        if self._ranks is not None and not self._ranks.alike(
            zlib.crc32(repr((stopping, type(method))).encode())
        ):
            raise ValueError(
                "The ranks differ in their method, select, tolerance or limits. Give each the same."
            )
        self.task = task = MaxEntropyTask.of(task, anchor) if stopping.select == "max_entropy" else task
        self.chosen = choose_method(task, method)
        """The method as users know it."""
        self.method = implementation(self.chosen, task)
        self.max_steps = self.method._max_steps if stopping.max_steps is None else stopping.max_steps
        self.steps = self._inherited = 0
        self.notice: str | None = None

        self._audit = Audit(task, problem._modulus_holder(task))
        claim, doubted = opening_claim(task, start)
        # A start that solves only a few elements is not worth a test, which costs as much as one of all.
        no = torch.zeros_like(doubted)
        opening = self._certify(task, claim, Due(~no, no, no) if self.max_steps else None)
        self._open(opening, doubted, self._audit.inspect(opening, repeat=True))
        if self._direct is None:
            self._apply_limits()

    def _rules(self) -> Stopping:
        """Where there is one solution, any is the nearest."""
        unique = self.stopping.nearest and self.task.is_unique()
        return replace(self.stopping, select="any") if unique else self.stopping

    def _open(self, opening: Certificate, doubted: Tensor, faults: Faults | None) -> None:
        task, stopping, self._applied = self.task, self.stopping, self._rules()
        self._ledger = Ledger(task, self._applied, opening, doubted, faults)
        goal = Goal(stopping.nearest, stopping.relative(opening.scale, task.anchor.dtype), stopping.atol)
        self._part = self.method._prepare(task, goal)
        self._index = torch.arange(len(task.anchor), device=task.anchor.device)
        with self._quickly():
            self._state = self.method._init(self._part, goal)

    def _reopen(self, faults: Faults | None) -> None:
        """The modulus is refuted, so the search for the nearest solution is needed after all."""
        opening = self._certify(self.task, self.task.claim_at(self.task.anchor))
        self._open(opening, torch.zeros_like(opening.error, dtype=torch.bool), faults)

    def checks(self, every_step: bool = False, watched: bool = True) -> Iterator[None]:
        """Pause at each check, until every element has ended."""
        yield
        if self._direct is not None and self.steps == 0 and self._running():
            self._record_direct(self._direct)
            yield
        while self._running():
            # Checks are dense at first, so that a short solve stops promptly and has a curve to show.
            block = 1 if every_step else min(1 + self.steps // 10, self.method._max_block)
            with _plain_arithmetic(), self._quickly(), Ranks.same_bits(self._ranks):
                self._advance(min(block, self.max_steps - self.steps), every_step, watched)
            yield

    @_plain_arithmetic()
    def _record_direct(self, direct: DirectStep) -> None:
        """The task certifies these claims like any others. The method's state is as it began."""
        index = direct.elements()
        part = self.task if direct.complete else self.task.subset(index)
        assert part is not None
        self.steps, part.calls.count = 1, part.calls.count + direct.calls
        progress = direct.progress(part, index, self.stopping.nearest)
        self._ledger.record(index, self._certify(part, progress.claim), progress, None)
        self._apply_limits()

    def _quickly(self) -> AbstractContextManager[object]:
        """Inference mode takes about a fifth off each small PyTorch call."""
        return torch.inference_mode() if self.method._self_contained else nullcontext()

    def _deadline(self) -> AbstractContextManager[None]:
        """For loops within a step. Ranks would not meet it at the same point."""
        limit = self.stopping.max_seconds
        return deadline(self._began + limit if limit is not None and self._ranks is None else None)

    def _running(self) -> bool:
        return bool((self._ledger.status == Status.RUNNING).any())

    def _out_of_time(self) -> bool:
        limit = self.stopping.max_seconds
        if limit is None:
            return False
        late = time.monotonic() - self._began >= limit
        # Each rank has its own clock, and all must stop at the same step.
        return late if self._ranks is None else self._ranks.any(late)

    def _advance(self, block: int, every_step: bool, watched: bool) -> None:
        self._drop_finished()
        running = self._ledger.status[self._index] == Status.RUNNING
        self._state = self.method._retire(self._state, running)
        for _ in range(1 if every_step else self.method._max_quiet):
            # The state is that before the step, which the review below still has to offer.
            with suppress(OutOfTimeError), self._deadline():
                self._take_steps(block)
            at_limit = self.steps + block > self.max_steps or self._out_of_time()
            if every_step or at_limit or not self.method._quiet(self._part, self._state, watched):
                break
        self._state, progress = self.method._review(self._part, self._state)
        ending = (progress.status != Status.RUNNING) | (self.steps >= self.max_steps or self._out_of_time())
        improving = torch.zeros_like(ending) if progress.provisional is None else progress.provisional
        certificate = self._certify(self._part, progress.claim, Due(running, improving, ending))
        faults = self._audit.inspect(certificate)
        if faults is not None and self._rules() != self._applied:
            self._reopen(faults)
        else:
            self._ledger.record(self._index, certificate, progress, faults)
        self.notice = progress.notice or self.notice
        self._apply_limits()

    def _take_steps(self, block: int) -> None:
        self._state = self.method._plan(self._part, self._state)
        for _ in range(block):
            self._state = self.method._step(self._part, self._state)
            self.steps += 1
            if self._out_of_time():
                break

    def _certify(self, task: Task, claim: Claim, due: Due | None = None) -> Certificate:
        certificate = task.certify(claim)
        if task.remeasure(claim.triple.y, self.stopping.rests_on_scale(certificate)):
            certificate = task.certify(claim)
        return self.stopping.confirm(task, certificate, due)

    @property
    def finding(self) -> str | None:
        """What has been found wrong with the operator."""
        return self._audit.finding

    def _apply_limits(self) -> None:
        if self.steps >= self.max_steps:
            self._ledger.end(Status.MAX_STEPS)
        elif self._out_of_time():
            self._ledger.end(Status.MAX_SECONDS)
        if self.stopping.nearest and not self._audit.spoils_bounds() and not self._running():
            with _plain_arithmetic():
                self._ledger.review_nearness()

    def _drop_finished(self) -> None:
        if not self.method._drops_finished:
            return
        keep = (self._ledger.status[self._index, 0] == Status.RUNNING).nonzero().squeeze(-1)
        if len(keep) < len(self._index) and (part := self._part.subset(keep)) is not None:
            self._part, self._index, self._state = part, self._index[keep], take(self._state, keep)

    def stop(self) -> None:
        self._ledger.end(Status.STOPPED)

    def report(self) -> Report:
        return self._ledger.report(self.steps)

    def solution(self) -> Solution:
        message = summarise(self._ledger.status, self._ledger.best, self.steps, self.notice, self.finding)
        with self.aside():
            error_bound = self._problem._error_bound(self.task, self._ledger.best)
        return self._ledger.solution(self.steps, type(self.chosen).__name__, message, error_bound)

    @property
    def certificate(self) -> Certificate:
        return self._ledger.best

    def path_end(self) -> Triple | None:
        return self.method._path_end(self._state)

    def best_so_far(self) -> Solution:
        return self._ledger.solution(self.steps, type(self.chosen).__name__, "The solve was under way.")

    def snapshot(self) -> Snapshot:
        """At a check."""
        calls = self.task.calls
        return Snapshot(
            self.steps,
            self._inherited,
            self.notice,
            self._index,
            self._state,
            self._ledger.memory(),
            self._audit.memory(),
            calls.count,
            list(calls.recent),
            self.task.estimates(),
        )

    @_plain_arithmetic()
    def restore(self, snapshot: Snapshot) -> bool:
        """Before the first step. If the snapshot's certificates prove false, the run is of no further use."""
        task = self.task
        task.recall(snapshot.estimates)
        self._audit.recall(snapshot.audit)
        if not holds(task, self._rules(), snapshot.entries.best):
            return False
        if self._rules() != self._applied:
            self._reopen(snapshot.audit[0])
        if len(snapshot.elements) < len(self._index):
            self._part = self._part.subset(snapshot.elements) or self._part
        self.notice, self._index, self._state = snapshot.notice, snapshot.elements, snapshot.state
        self._ledger.recall(snapshot.entries)
        task.calls.count = snapshot.calls
        task.calls.recent.clear()
        task.calls.recent.extend(snapshot.recent)
        self._count(snapshot.steps, snapshot.inherited)
        return True

    def count_from(self, steps: int, calls: int) -> None:
        """Before the first step: add the cost of an earlier run, whose best point is this one's start."""
        self.task.calls.count += calls
        self._ledger.recall(self._ledger.memory())
        self._count(steps, steps)

    def _count(self, steps: int, inherited: int) -> None:
        self.steps, self._inherited = steps, inherited
        if self.stopping.max_steps is None:
            self.max_steps = inherited + self.method._max_steps
        self._apply_limits()

    def aside(self) -> AbstractContextManager[None]:
        return aside(self.task)

    def settings(self) -> dict[str, object]:
        anchor, stopping = self.task.anchor, self.stopping
        return {
            "method": self.chosen,
            "select": stopping.select,
            **({"atol": stopping.atol} if stopping.atol else {"tol": stopping.tol_for(anchor.dtype)}),
            "max_steps": self.max_steps,
            "max_seconds": stopping.max_seconds,
            "warm start": self.task.start is not None,
            "batch shape": tuple(self.task.batch_shape),
            "dimension": anchor.shape[-1],
            "dtype": anchor.dtype,
            "device": anchor.device,
        }
