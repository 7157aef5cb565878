"""`load`: the file readers, joined to the problems."""

import os
import re
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from torchpp._files import Contents, FileTable, InputError, Options, Source, read_game
from torchpp._files.formats import RECORD_OPTIONS, check_options
from torchpp._files.frame import is_frame, read_frame
from torchpp._files.options import OptionError, flag
from torchpp._files.table import Entries
from torchpp._problems.matrix.game import MatrixGame
from torchpp._problems.trees.game import TreeGame

_FLAGS = "|".join([*(flag(field.name) for field in fields(Options)), "--row-minimizes"])
_FLAG = re.compile(
    rf'"[^"]*"|(?<=\s)({_FLAGS})(?: (both|rows|columns|none|point|comma|cp\d+|\d+|[A-Z,]*[A-Z])\b)?'
)


def load(
    source: object,
    *,
    row_minimizes: bool = False,
    temperature: object = None,
    reference: object = None,
    log_reference: object = None,
    labels: Literal["both", "rows", "columns", "none"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    missing: float | None = None,
    key: str | None = None,
    pairs: str | Sequence[str] | None = None,
    scores: str | Sequence[str] | None = None,
    weights: str | None = None,
) -> MatrixGame | Any:
    """Read a game, in float64 on the CPU: a `TreeGame` from a Gambit .efg file, and otherwise a `MatrixGame`.

    The game's `notes` are sentences on what the reader skipped, filled in or assumed. A `MatrixGame` also
    has `labels`: the row labels and the column labels, each a tuple of strings or None. One from match
    records has `outcomes`, the counts behind its payoffs.

    Args:
        source: A path, an open file or a pandas DataFrame. The contents decide the format.
        row_minimizes: The table holds the row player's losses.
        temperature: As for `MatrixGame` or `TreeGame`.
        reference: Likewise.
        log_reference: Likewise.
        labels: Which of a table's rows and columns have labels. By default the table shows it.
        decimal: The decimal mark. The other one may then group thousands.
        encoding: The text's encoding, such as "cp1251".
        skip_rows: How many lines above the table to ignore. By default titles are recognised.
        missing: The payoff for an empty or NaN cell, or for a pair that never met.
        key: The sheet of an .xlsx file, the array of a .npz or .pt file, or the list of a JSON file.
        pairs: For match records, the columns of the two competitors and of the winner, or those of the
            winner and the loser. Columns with the usual names are found without it.
        scores: The columns of the two competitors' scores, in place of a winner. The higher one wins.
        weights: The column that says how often each record counts.

    Raises:
        ValueError: The contents are malformed or ambiguous, or an option does not apply to them.
        OSError: The file cannot be opened.
    """
    try:
        options = Options(
            labels=labels,
            decimal=decimal,
            encoding=encoding,
            skip_rows=skip_rows,
            missing=missing,
            key=key,
            pairs=_names(pairs),
            scores=_names(scores),
            weights=weights,
        )
        opened, contents = _read(source, options, row_minimizes)
    except (InputError, OptionError) as error:
        raise ValueError(_FLAG.sub(_as_keyword, f" {error}")[1:]) from None

    # Attributes that only a loaded game has.
    game: Any = to_game(
        contents, row_minimizes, temperature=temperature, reference=reference, log_reference=log_reference
    )
    game.notes = tuple(_FLAG.sub(_as_keyword, note) for note in opened.notes)
    if isinstance(contents, FileTable):
        game.labels = contents.labels
        if contents.outcomes is not None:
            game.outcomes = {
                name: torch.from_numpy(each) for name, each in contents.outcomes._asdict().items()
            }
    return game


def to_game(contents: Contents, row_minimizes: bool, **smoothing: object) -> MatrixGame | TreeGame:
    if not isinstance(contents, FileTable):
        return TreeGame(contents, **smoothing)
    stored = contents.payoffs
    if isinstance(stored, Entries):
        cells = torch.from_numpy(np.stack([stored.rows, stored.columns]))
        payoffs = torch.sparse_coo_tensor(
            cells, torch.tensor(stored.values), stored.shape, check_invariants=True
        )
    else:
        payoffs = torch.from_numpy(stored)
    return MatrixGame(payoffs, row_minimizes, **smoothing)


def _names(given: str | Sequence[str] | None) -> Sequence[str] | None:
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else given


def _read(thing: Any, options: Options, row_minimizes: bool) -> tuple[Source, Contents]:
    if is_frame(thing):
        source = Source("the DataFrame", b"", options)
        check_options(source, "a DataFrame", RECORD_OPTIONS)
        return source, read_frame(source, thing)
    if isinstance(thing, str | os.PathLike):
        source = Source.of_path(Path(thing).expanduser(), options)
    elif callable(getattr(thing, "read", None)):
        name = getattr(thing, "name", None)
        source = Source.of_stream(thing, name if isinstance(name, str) and name else "the open file", options)
    else:
        raise TypeError(
            f"load takes a path, an open file or a pandas DataFrame, not {type(thing).__name__}. "
            "For payoffs in memory use torchpp.MatrixGame."
        )
    return source, read_game(source, row_minimizes)


def _as_keyword(match: re.Match[str]) -> str:
    """The readers' advice names flags: --skip-rows 1 becomes skip_rows=1. Text in quotes is the user's."""
    if match[1] is None:
        return match[0]
    name, value = match[1].removeprefix("--").replace("-", "_"), match[2]
    if value is None:
        return name
    return f"{name}={value}" if value.isdigit() or value in ("N", "VALUE") else f'{name}="{value}"'
