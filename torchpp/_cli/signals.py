"""Ctrl-C and SIGTERM end a solve at its next check, so that there is an answer to print."""

import os
import signal
import threading
from contextlib import suppress
from typing import Any, Self

_NOTICE = b"torchpp: stopping at the next check. Press Ctrl-C again to quit at once.\n"


class Interruption:
    """A callback that asks to stop once a signal has come. A second Ctrl-C does not wait."""

    def __init__(self, *, quiet: bool = False) -> None:
        self.came = False
        self._quiet = quiet
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                # A shell has its background jobs ignore Ctrl-C.
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._before[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _handle(self, number: int, _: object) -> None:
        # A scheduler and torchrun may each send SIGTERM.
        if self.came and number == signal.SIGINT:
            raise KeyboardInterrupt
        if not (self.came or self._quiet):
            with suppress(OSError):
                os.write(2, _NOTICE)  # The signal may have come in the middle of a write to sys.stderr.
        self.came = True
