"""An anchor from a file or from numbers typed inline."""

import json
import re
from pathlib import Path

import numpy as np

from torchpp._files.cells import looks_numeric, to_number
from torchpp._files.delimiters import find_delimiter, split
from torchpp._files.display import counted
from torchpp._files.errors import InputError
from torchpp._files.npy import read_npy
from torchpp._files.table import Array, Table
from torchpp._files.text import read_lines, read_text


def names_file(source: str) -> bool:
    """Whether `source` is meant as a path rather than as numbers, which may hold typos."""
    if all(looks_numeric(part) for part in re.split(r"[,;\s]+", source) if part):
        return False
    return re.search(r"[,;]", source) is None or re.search(r"\.[A-Za-z]+\Z", source) is not None


def read_anchor(source: str, table: Table) -> Array:
    """The anchor for `table`, of shape (n + m,) or (batch, n + m)."""
    *batch, n, m = table.payoffs.shape
    if not names_file(source):
        parts = [re.split(r"\s*,\s*|\s+", part.strip()) for part in source.split(";")]
        return _join("--anchor", [_numbers("--anchor", part) for part in parts], n, m)

    path = Path(source)
    if path.suffix.lower() == ".npy":
        anchor = read_npy(path)
    elif path.suffix.lower() == ".json":
        anchor = _read_result(path, table)
    else:
        lines, _ = read_lines(path)
        delimiter = find_delimiter(lines)
        rows = [_numbers(path, [c.text for c in split(line.text, delimiter)], line.number) for line in lines]
        anchor = _join(path, rows, n, m)
    shapes = dict.fromkeys([(n + m,), (*batch, n + m)])
    if anchor.shape not in shapes:
        needed = " or ".join(map(str, shapes))
        raise InputError(
            path, f"the anchor has shape {anchor.shape}, but this {n} x {m} game needs {needed}."
        )
    return anchor


def _numbers(source: Path | str, texts: list[str], line: int | None = None) -> list[float]:
    numbers = []
    for column, text in enumerate(texts, start=1):
        try:
            numbers.append(to_number(text))
        except ValueError as error:
            raise InputError(source, str(error), line, column if line else None) from None
    return numbers


def _join(source: Path | str, rows: list[list[float]], n: int, m: int) -> Array:
    sizes = [len(row) for row in rows]
    if sizes not in ([n, m], [n + m], [1] * (n + m)):
        found = f"{sizes[0]} + {sizes[1]} numbers" if len(sizes) == 2 else counted(sum(sizes), "number")
        parts = f" in {len(sizes)} parts" if len(sizes) > 2 else ""
        needed = f"Give {n} for the row player, then {m} for the column player."
        raise InputError(source, f"the anchor has {found}{parts}. {needed}")
    return np.concatenate(rows)


def _read_result(path: Path, table: Table) -> Array:
    """The strategies in an earlier result."""
    text = read_text(path)
    try:
        result = json.loads(text)
        row, column = (np.array(strategy, dtype=np.float64) for strategy in result["strategies"])
        anchor = np.concatenate([row, column], axis=-1)
        labels = [None if side is None else tuple(side) for side in result.get("labels") or (None, None)]
    except json.JSONDecodeError as error:
        raise InputError(path, f"this is not valid JSON ({error.msg}).", error.lineno, error.colno) from None
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        problem = '"strategies" must hold one list of numbers per player, as --output writes it.'
        raise InputError(path, problem) from None
    if not np.isfinite(anchor).all():
        raise InputError(path, "the strategies hold a value that is not a finite number.")
    n, m = table.payoffs.shape[-2:]
    if (row.shape[-1], column.shape[-1]) != (n, m):
        found = f"{row.shape[-1]} x {column.shape[-1]}"
        raise InputError(path, f"the strategies are for a {found} game, but this one is {n} x {m}.")
    if any(old and new and old != new for old, new in zip(labels, table.labels, strict=False)):
        problem = (
            'its actions differ from the table\'s in name or order. Remove "labels" to match by position.'
        )
        raise InputError(path, problem)
    return anchor
