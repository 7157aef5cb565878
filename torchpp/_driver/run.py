"""The loop that every method runs under."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from torchpp._batch import take
from torchpp._driver.audit import Audit
from torchpp._driver.choice import choose_method
from torchpp._driver.ledger import Ledger
from torchpp._driver.messages import summarise
from torchpp._driver.opening import opening_claim, starting_point
from torchpp._driver.records import Report, Solution
from torchpp._driver.stopping import Stopping
from torchpp._problems.max_entropy_task import MaxEntropyTask
from torchpp._problems.task import Certificate, Claim, Problem, Task
from torchpp._status import Status
from torchpp.methods._base import Goal, Method


@contextmanager
def _plain_arithmetic() -> Iterator[None]:
    """No graph, no autocast to spoil a certificate, and tensors that autograd may use later."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


class Run:
    """One solve. Making it checks the arguments and the first point."""

    @_plain_arithmetic()
    def __init__(
        self, problem: Problem, anchor: object, start: object, method: Method[Any] | None, stopping: Stopping
    ) -> None:
        self._began = time.monotonic()
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a MatrixGame, a TreeGame, a Game or an Inclusion, "
                f"not {type(problem).__name__}. For a table of payoffs pass MatrixGame(payoffs)."
            )
        if not (method is None or isinstance(method, Method)):
            raise TypeError(
                f"method must be None or an instance such as torchpp.methods.Tseng(), not {method!r}."
            )
        self.stopping = stopping
        task = problem._task(anchor, starting_point(problem, start))
        self.task = task = MaxEntropyTask.of(task, anchor) if stopping.select == "max_entropy" else task
        self.method = choose_method(task, method)
        self.max_steps = self.method._max_steps if stopping.max_steps is None else stopping.max_steps
        self.steps = 0
        self.notice: str | None = None

        self._audit = Audit(task)
        claim, doubted = opening_claim(task, start)
        opening = self._certify(task, claim)
        self._ledger = Ledger(task, stopping, opening, doubted, self._audit.inspect(opening, repeat=True))

        goal = Goal(stopping.nearest, stopping.relative(opening.scale, task.anchor.dtype), stopping.atol)
        self._part = self.method._prepare(task, goal)
        self._index = torch.arange(len(task.anchor), device=task.anchor.device)
        self._state = self.method._init(self._part, goal)
        self._apply_limits()

    def checks(self, every_step: bool = False, watched: bool = True) -> Iterator[None]:
        """Pause at each check, until every element has ended."""
        yield
        while self._running():
            # Checks are dense at first, so that a short solve stops promptly and has a curve to show.
            block = 1 if every_step else min(1 + self.steps // 10, self.method._max_block)
            self._advance(min(block, self.max_steps - self.steps), every_step, watched)
            yield

    def _running(self) -> bool:
        return bool((self._ledger.status == Status.RUNNING).any())

    def _out_of_time(self) -> bool:
        limit = self.stopping.max_seconds
        return time.monotonic() - self._began >= (math.inf if limit is None else limit)

    @_plain_arithmetic()
    def _advance(self, block: int, every_step: bool, watched: bool) -> None:
        self._drop_finished()
        running = self._ledger.status[self._index] == Status.RUNNING
        self._state = self.method._retire(self._state, running)
        for _ in range(1 if every_step else self.method._max_quiet):
            self._take_steps(block)
            at_limit = self.steps + block > self.max_steps or self._out_of_time()
            if every_step or at_limit or not self.method._quiet(self._part, self._state, watched):
                break
        self._state, progress = self.method._review(self._part, self._state)
        certificate = self._certify(self._part, progress.claim)
        self._ledger.record(self._index, certificate, progress, self._audit.inspect(certificate))
        self.notice = progress.notice or self.notice
        self._apply_limits()

    def _take_steps(self, block: int) -> None:
        self._state = self.method._plan(self._part, self._state)
        for _ in range(block):
            self._state = self.method._step(self._part, self._state)
            self.steps += 1
            if self._out_of_time():
                break

    def _certify(self, task: Task, claim: Claim) -> Certificate:
        certificate = task.certify(claim)
        if task.remeasure(claim.triple.y, self.stopping.rests_on_scale(certificate)):
            return task.certify(claim)
        return certificate

    @property
    def finding(self) -> str | None:
        """What has been found wrong with the operator."""
        return self._audit.finding

    def _apply_limits(self) -> None:
        if self.steps >= self.max_steps:
            self._ledger.end(Status.MAX_STEPS)
        elif self._out_of_time():
            self._ledger.end(Status.MAX_SECONDS)

    def _drop_finished(self) -> None:
        keep = (self._ledger.status[self._index, 0] == Status.RUNNING).nonzero().squeeze(-1)
        if len(keep) < len(self._index) and (part := self._part.subset(keep)) is not None:
            self._part, self._index, self._state = part, self._index[keep], take(self._state, keep)

    def stop(self) -> None:
        self._ledger.end(Status.STOPPED)

    def report(self) -> Report:
        return self._ledger.report(self.steps)

    def solution(self) -> Solution:
        message = summarise(self._ledger.status, self._ledger.best, self.steps, self.notice, self.finding)
        return self._ledger.solution(self.steps, type(self.method).__name__, message)

    def settings(self) -> dict[str, object]:
        anchor, stopping = self.task.anchor, self.stopping
        return {
            "method": self.method,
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
