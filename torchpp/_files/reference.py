"""A reference policy from the command line: in an anchor's forms, or as weights by the actions' names."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpp._files.anchor import Anchor, names_file, read_anchor
from torchpp._files.cells import is_name, to_number
from torchpp._files.delimited import read_page
from torchpp._files.display import quoted
from torchpp._files.errors import InputError
from torchpp._files.formats import Contents
from torchpp._files.options import Options
from torchpp._files.records.tally import tidied
from torchpp._files.source import Source
from torchpp._files.table import Array, FileTable
from torchpp._files.text import Page, parse_json, read_text

_FORM = "give one name and one weight on each line."
_ADVICE = re.compile(r'\. [A-Z][^"]*$')


def read_reference(source: str, game: Contents) -> Anchor:
    is_table = isinstance(game, FileTable)
    if isinstance(game, FileTable) and (weights := _named_weights(source)) is not None:
        reference: Anchor = _in_order(source, weights, game)
    else:
        reference = read_anchor(source, game, "reference", may_share=is_table)
    if not isinstance(reference, list) and (reference < 0).any():
        place = source if names_file(source) else "--reference"
        raise InputError(place, f"{reference.min():g} is negative. Give probabilities, not their logarithms.")
    return reference


def _named_weights(source: str) -> list[tuple[str, float]] | None:
    """From a JSON object, or a table with one column or row. None if the file has no names."""
    if not names_file(source) or (suffix := Path(source).suffix.lower()) in (".npy", ".npz"):
        return None
    file = Source.of_path(Path(source))
    if suffix == ".json":
        stored = parse_json(file, read_text(file))
        if not isinstance(stored, dict) or "strategies" in stored:
            return None
        return [(name, _weight(file, name, value)) for name, value in stored.items()]
    page = Page.of(file)
    cells = (cell for line in page.filled for cell in re.split(r"[,;\s]+", line.text))
    if not any(map(is_name, cells)) or "format_version" in page.filled[0].text:
        return None
    table = _labelled_table(file, page)
    assert isinstance(table.payoffs, np.ndarray)
    for names, others in zip(table.labels, table.payoffs.shape[::-1], strict=True):
        if names is not None and others == 1:
            return list(zip(names, table.payoffs.ravel().tolist(), strict=True))
    raise InputError(file, _FORM)


def _labelled_table(file: Source, page: Page) -> FileTable:
    """A game's reader takes the heading of a lone column for a typo, unless it is told of the labels."""
    errors = []
    for options in (Options(), Options(labels="both"), Options(labels="rows")):
        try:
            return read_page(replace(file, options=options), page)
        except InputError as error:
            errors.append(error)
    # Its advice is for the game's file.
    cause = _ADVICE.sub("", str(max(errors, key=lambda error: error.line or 0))).rstrip(".")
    raise InputError(cause, _FORM)


def _weight(file: Source, name: str, value: object) -> float:
    try:
        return to_number(str(value))
    except ValueError as error:
        raise InputError(file, str(error), column=name) from None


def _in_order(source: str, named: Sequence[tuple[str, float]], table: FileTable) -> Array:
    if table.row_labels is None or table.column_labels is None:
        raise InputError(source, "the weights have names, but the table lacks labels. Give only the numbers.")
    labels, weights = [tidied(name) for name in (*table.row_labels, *table.column_labels)], {}
    known = set(labels)
    for name, weight in named:
        if (name := tidied(name)) in weights:
            raise InputError(source, f"{quoted(name)} is named twice. Remove one.")
        if name not in known:
            raise InputError(source, f"{quoted(name)} is no action of the game. Correct it, or remove it.")
        weights[name] = weight
    for name in sorted(known - weights.keys()):
        raise InputError(source, f"{quoted(name)} has no weight. Give it one; 0 forbids the action.")
    return np.array([weights[name] for name in labels])
