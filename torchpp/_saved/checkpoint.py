"""Save a run as it goes, and take it up again.

All of the file but "state" is stable: any later release can restart from it. "state" is private, and is used
only if each of its records has a present form.
"""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import torch

from torchpp._driver.run import Run
from torchpp._files.atomic import remove_drafts, write_atomically
from torchpp._monitors.folders import location
from torchpp._problems.task import Problem
from torchpp._ranks import Ranks
from torchpp._saved.container import map_tensors, pack, unpack
from torchpp._saved.identity import difference, identify
from torchpp._saved.layout import LayoutError, decode, encode, signature
from torchpp._saved.solution import from_plain, to_plain

VERSION = 1
STATE_VERSION = 2
"""1, which is not stated, names records by their module. 2 names them by their tag."""

SECONDS = 5.0
"""The least time between two saves."""
PATIENCE = 50
"""The least time between two saves, as a multiple of what the last one took."""


class Checkpoint:
    """Making it reads the file, if there is one; `run` then goes on from there. Only rank 0 touches the file.

    On leaving, even by an error, the last check that was noted is on disk.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        begin: Callable[[object], Run],
        start: object,
        *,
        method_given: bool,
    ) -> None:
        self._name, self._path = os.fspath(path), Path(path).expanduser()
        self._ranks, self._stated = problem._ranks, problem._stated
        self._unsaved: dict[str, Any] | None = None
        self._due, self._failing = 0.0, False
        self.log: dict[str, Any] | None = None
        """Where the curves are, as the log described it."""
        self.before_saving: Callable[[], None] = lambda: None

        record = self._read()
        self._exists = record is not None
        self._adopt(begin(start))
        self._identity = identify(problem, self.run, method_given=method_given)
        if record is not None:
            if cause := difference(record["solve"], self._identity):
                raise self._refusal(cause)
            self.log = record["log"]
            self._resume(record, begin)
            if (data := self.run.task.data) is not None:
                data.passes.count += record["solution"].get("passes", 0)

    def __enter__(self) -> Self:
        remove_drafts(self._path)
        return self

    def __exit__(self, *_: object) -> None:
        self._save()

    def note(self) -> None:
        """At a check. An interrupt may come in mid-step, when it is too late to look at the run."""
        run = self.run
        state = {**self._terms(), "start": run.task.start, "snapshot": encode(run.snapshot())}
        self._unsaved = {"solution": to_plain(run.best_so_far()), "state": state}
        if time.monotonic() >= self._due:
            self._save()

    def _adopt(self, run: Run) -> None:
        """`run` has taken no step."""
        self.run, self._layout = run, signature(encode(run.snapshot().state))

    def _terms(self) -> dict[str, Any]:
        """What a private state is good for."""
        stopping = self.run.stopping
        tol = None if stopping.atol else stopping.tol_for(self.run.task.anchor.dtype)
        return {"version": STATE_VERSION, "layout": self._layout, "tolerance": [tol, stopping.atol]}

    def _read(self) -> dict[str, Any] | None:
        data = None
        with Ranks.all_or_none(self._ranks):
            if self._ranks is None or self._ranks.rank == 0:
                if self._path.exists() and not self._path.is_file():
                    raise self._refusal("it is not a file")
                data = self._path.read_bytes() if self._path.exists() else None
        data = data if self._ranks is None else self._ranks.broadcast(data)
        try:
            return None if data is None else unpack(data, "checkpoint", VERSION)
        except ValueError as error:
            raise self._refusal(str(error)) from None

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"Cannot resume from {self._name!r}: {cause}. It was left as it is; "
            "to start afresh, name another checkpoint or delete this one."
        )

    def _resume(self, record: dict[str, Any], begin: Callable[[object], Run]) -> None:
        obstacle = self._continue({"version": 1, **record["state"]}, record["solve"]["method"], begin)
        if obstacle is None:
            return
        best = from_plain(record["solution"], self.run.task.anchor.device)
        self._adopt(begin(best))
        self.run.count_from(best.steps, best.operator_calls)
        if best.steps and (self._ranks is None or self._ranks.rank == 0):
            warnings.warn(
                f"The checkpoint {self._name!r} {obstacle}, "
                f"so the solve restarts from its best point, at step {best.steps:,}.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _continue(self, state: dict[str, Any], method: str, begin: Callable[[object], Run]) -> str | None:
        """Put the run in the stored state, or say what is in the way."""
        outdated = "holds the method's state in the layout of another release"
        if state.keys() != {*self._terms(), "start", "snapshot"} or state["version"] > STATE_VERSION:
            return outdated
        if state["tolerance"] != self._terms()["tolerance"]:
            return "was made for another tolerance"
        task, start = self.run.task, state["start"]
        # A method may look at its start long after the first step.
        if (start is None) != (task.start is None) or (
            task.start is not None and not torch.equal(start, task.start.cpu())
        ):
            start = None if start is None else self._stated(task.unflatten(start.to(task.anchor.device)))
            self._adopt(begin(start))
        # The default method may have changed with the release.
        if method != self._identity["method"] or (state["version"] > 1 and state["layout"] != self._layout):
            return outdated
        try:
            with self.run.aside():
                stored = map_tensors(lambda tensor: tensor.to(task.anchor.device), state["snapshot"])
                snapshot = decode(stored, self.run.snapshot())
        except LayoutError:
            return outdated
        if not self.run.method._resumes(snapshot.state):
            return outdated
        return None if self.run.restore(snapshot) else "has a certificate that does not hold on this data"

    def _save(self) -> None:
        if self._unsaved is None:
            return
        began = time.monotonic()
        self.before_saving()
        contents = {"solve": self._identity, "log": self.log, **self._unsaved}
        try:
            write_atomically(self._path, pack("checkpoint", VERSION, contents))
        except OSError as error:
            problem = f"Cannot write the checkpoint {self._name!r}: {error.strerror or error}."
            if not self._exists:
                self._unsaved = None
                raise OSError(problem) from None
            if not self._failing:
                self._failing = True
                warnings.warn(f"{problem} The solve goes on, and keeps trying.", RuntimeWarning, stacklevel=2)
        else:
            self._exists, self._failing, self._unsaved = True, False, None
        now = time.monotonic()
        self._due = now + max(SECONDS, PATIENCE * (now - began))


def logged_in(path: Path) -> Path | str | None:
    """The folder of a checkpoint's curves, if it can be told and has not gone."""
    try:
        log = unpack(path.read_bytes(), "checkpoint", VERSION)["log"] if path.is_file() else None
    except (OSError, ValueError):
        return None
    folder = None if log is None else location(log["folder"])
    return None if isinstance(folder, Path) and not folder.is_dir() else folder
