"""A solve's time limit, for inner loops that may run many factorisations within one of its steps."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_END: ContextVar[float | None] = ContextVar("deadline", default=None)


class OutOfTimeError(Exception):
    """Whoever set the deadline catches this."""


@contextmanager
def deadline(end: float | None) -> Iterator[None]:
    """`end` is a reading of `time.monotonic`."""
    token = _END.set(end)
    try:
        yield
    finally:
        _END.reset(token)


def check_deadline() -> None:
    if (end := _END.get()) is not None and time.monotonic() >= end:
        raise OutOfTimeError
