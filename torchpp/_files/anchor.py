"""An anchor, or another point, from a file or from numbers typed inline."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchpp._files.archive import open_archive
from torchpp._files.arrays import finite
from torchpp._files.cells import looks_numeric, to_number
from torchpp._files.delimiters import find_delimiter, split
from torchpp._files.display import counted
from torchpp._files.errors import InputError
from torchpp._files.formats import Contents
from torchpp._files.npy import read_npy
from torchpp._files.npz import read_member
from torchpp._files.outline import outline
from torchpp._files.source import Source
from torchpp._files.table import Array, FileTable
from torchpp._files.text import Line, parse_json, read_lines, read_text

Anchor = Array | list[Any]
"""Numbers, or for a tree each player's probabilities by information set, as yet unchecked."""

_SIDES = ("row", "column")


def names_file(source: str) -> bool:
    """Whether `source` is meant as a path rather than as numbers, which may hold typos."""
    if all(looks_numeric(part) for part in re.split(r"[,;\s]+", source) if part):
        return False
    return re.search(r"[,;]", source) is None or re.search(r"\.[A-Za-z]+\Z", source) is not None


def read_anchor(source: str, game: Contents, role: str = "anchor", *, may_share: bool = False) -> Anchor:
    """Numbers have shape (n + m,) or (batch, n + m). With `may_share` and n = m, n serve both players."""
    table = outline(game)
    *batch, n, m = table.payoffs.shape
    if not names_file(source):
        parts = [re.split(r"\s*,\s*|\s+", part.strip()) for part in source.split(";")]
        return _join(f"--{role}", [_numbers(f"--{role}", part) for part in parts], n, m, role, may_share)

    file, suffix = Source.of_path(Path(source)), Path(source).suffix.lower()
    if suffix == ".npy":
        anchor = finite(file, read_npy(file), is_payoffs=False)
        anchor = np.tile(anchor, 2) if may_share and anchor.shape[-1:] == (n,) == (m,) else anchor
    elif suffix == ".npz":
        anchor = _from_result(file, _read_npz(file), table)
    elif suffix == ".json":
        result = parse_json(file, read_text(file))
        if table is not game and isinstance(result, dict) and isinstance(result.get("behaviour"), list):
            return list(result["behaviour"])
        anchor = _from_result(file, result, table)
    else:
        # A spreadsheet pads the shorter row with empty cells.
        lines = [Line(n, kept) for n, text in read_lines(file)[0] if (kept := text.rstrip(",; \t"))]
        if lines and "format_version" in lines[0].text:
            raise InputError(file, "a result in CSV cannot be an anchor or a reference. Write .json or .npz.")
        delimiter = find_delimiter(lines)
        rows = [_numbers(file, [c.text for c in split(line.text, delimiter)], line.number) for line in lines]
        anchor = _join(file, rows, n, m, role, may_share)
    shapes = dict.fromkeys([(n + m,), (*batch, n + m)])
    if anchor.shape not in shapes:
        needed = " or ".join(map(str, shapes))
        raise InputError(
            file, f"the {role} has shape {anchor.shape}, but this {n} x {m} game needs {needed}."
        )
    return anchor


def _numbers(source: Source | str, texts: list[str], line: int | None = None) -> list[float]:
    numbers = []
    for column, text in enumerate(texts, start=1):
        try:
            numbers.append(to_number(text))
        except ValueError as error:
            raise InputError(source, str(error), line, column if line else None) from None
    return numbers


def _join(source: Source | str, rows: list[list[float]], n: int, m: int, role: str, may_share: bool) -> Array:
    sizes = [len(row) for row in rows]
    if may_share and n == m and sizes in ([n], [1] * n):
        return np.concatenate(rows * 2)
    if sizes not in ([n, m], [n + m], [1] * (n + m)):
        found = f"{sizes[0]} + {sizes[1]} numbers" if len(sizes) == 2 else counted(sum(sizes), "number")
        parts = f" in {len(sizes)} parts" if len(sizes) > 2 else ""
        needed = f"Give {n} for the row player, then {m} for the column player."
        raise InputError(source, f"the {role} has {found}{parts}. {needed}")
    return np.concatenate(rows)


def _read_npz(file: Source) -> dict[str, Any]:
    with open_archive(file, "a .npz file from --output") as archive:
        labelled = [side for side in _SIDES if f"{side}_labels.npy" in archive.namelist()]
        labels = {side: read_member(file, archive, f"{side}_labels").tolist() for side in labelled}
        strategies = [read_member(file, archive, f"{side}_strategy") for side in _SIDES]
    return {"strategies": strategies, "labels": [labels.get(side) for side in _SIDES]}


def _from_result(file: Source, result: Any, table: FileTable) -> Array:
    """The strategies in an earlier result."""
    try:
        row, column = (np.array(strategy, dtype=np.float64) for strategy in result["strategies"])
        anchor = np.concatenate([row, column], axis=-1)
        labels = [None if side is None else tuple(side) for side in result.get("labels") or (None, None)]
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        problem = '"strategies" must hold one list of numbers per player, as --output writes it.'
        raise InputError(file, problem) from None
    if not np.isfinite(anchor).all():
        raise InputError(file, "the strategies hold a value that is not a finite number.")
    n, m = table.payoffs.shape[-2:]
    if (row.shape[-1], column.shape[-1]) != (n, m):
        found = f"{row.shape[-1]} x {column.shape[-1]}"
        raise InputError(file, f"the strategies are for a {found} game, but this one is {n} x {m}.")
    if any(old and new and old != new for old, new in zip(labels, table.labels, strict=False)):
        problem = (
            'its actions differ from the table\'s in name or order. Remove "labels" to match by position.'
        )
        raise InputError(file, problem)
    return anchor
