"""How the command ends, and its only way to the terminal."""

import os
import sys
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import TextIO


class ExitCode(IntEnum):
    OK = 0
    NOT_CONVERGED = 1
    BAD_INPUT = 2
    INTERRUPTED = 130


class UsageError(ValueError):
    """A request that cannot be met. The message is one line that says what to change."""


def own_rank() -> int | None:
    """This process's number, if torchrun started it as one of several."""
    rank, size = (os.environ.get(name, "") for name in ("RANK", "WORLD_SIZE"))
    launched = "MASTER_ADDR" in os.environ and rank.isdecimal() and size.isdecimal() and int(size) > 1
    return int(rank) if launched else None


def show(lines: Iterable[str]) -> None:
    _write(sys.stdout, lines)


def show_error(message: str) -> None:
    _write(sys.stderr, [f"torchpp: {message}"])


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error)


def columns(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    """Rows of cells, lined up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [(indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def _write(stream: TextIO | None, lines: Iterable[str]) -> None:
    if stream is None:
        return
    text = "".join(f"{line if line.isprintable() else _escaped(line)}\n" for line in lines)
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Python flushes again at exit, and would complain then.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if not isinstance(error, BrokenPipeError):
            raise


def _escaped(line: str) -> str:
    from torchpp._files.display import printable  # Its package imports NumPy.

    return printable(line)
