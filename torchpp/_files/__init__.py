"""Read payoff tables and anchors, and write results. Nothing here imports torch."""

from collections.abc import Callable
from pathlib import Path

from torchpp._files.delimited import read_delimited
from torchpp._files.errors import InputError
from torchpp._files.npy import read_npy_table
from torchpp._files.table import Table

__all__ = ["InputError", "Table", "read_table"]

_READERS: dict[str, Callable[[Path], Table]] = {
    ".csv": read_delimited,
    ".tsv": read_delimited,
    ".txt": read_delimited,
    ".npy": read_npy_table,
}


def read_table(path: Path) -> Table:
    """The payoffs in `path`. Raises InputError for bad contents, OSError for a file that cannot be opened."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        path.open("rb").close()  # A missing file or a folder is the truer cause.
        raise InputError(path, f"the kind of file is unknown. Use one of {', '.join(_READERS)}.")
    return reader(path)
