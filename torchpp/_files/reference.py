"""A reference policy from the command line: in an anchor's forms, or as weights by the actions' names."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchpp._files.anchor import Anchor, names_file, read_anchor
from torchpp._files.cells import is_name, to_number
from torchpp._files.delimiters import find_delimiter, split
from torchpp._files.display import counted, quoted
from torchpp._files.errors import InputError
from torchpp._files.formats import Contents
from torchpp._files.source import Source
from torchpp._files.table import Array, FileTable
from torchpp._files.text import Page, parse_json, read_text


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


def _named_weights(source: str) -> dict[str, float] | None:
    """From a JSON object or two columns. None if the file is of another kind."""
    if not names_file(source) or (suffix := Path(source).suffix.lower()) in (".npy", ".npz"):
        return None
    file = Source.of_path(Path(source))
    if suffix == ".json":
        stored = parse_json(file, read_text(file))
        if not isinstance(stored, dict) or "strategies" in stored:
            return None
        return {name: _weight(file, str(value), None, name) for name, value in stored.items()}
    lines = Page.of(file).filled
    delimiter = find_delimiter(lines)
    rows = [(n, [cell.text for cell in split(text.rstrip(",; \t"), delimiter)]) for n, text in lines]
    if not any(len(row) == 2 and is_name(row[0]) for _, row in rows):
        return None
    weights: dict[str, float] = {}
    has_header = all(is_name(text) for text in rows[0][1][-1:])
    for number, row in rows[has_header:]:
        if len(row) != 2:
            raise InputError(
                file, f"the row has {counted(len(row), 'cell')}. Give a name and a weight.", number
            )
        if row[0] in weights:
            raise InputError(file, f"{quoted(row[0])} is named twice. Remove one.", number)
        weights[row[0]] = _weight(file, row[1], number, 2)
    return weights


def _weight(file: Source, text: str, line: int | None, column: int | str) -> float:
    try:
        return to_number(text)
    except ValueError as error:
        raise InputError(file, str(error), line, column) from None


def _in_order(source: str, weights: Mapping[str, float], table: FileTable) -> Array:
    if table.row_labels is None or table.column_labels is None:
        raise InputError(source, "the weights have names, but the table lacks labels. Give only the numbers.")
    labels = (*table.row_labels, *table.column_labels)
    for name in sorted(weights.keys() - set(labels)):
        raise InputError(source, f"{quoted(name)} is no action of the game. Correct it, or remove it.")
    for name in sorted(set(labels) - weights.keys()):
        raise InputError(source, f"{quoted(name)} has no weight. Give it one; 0 forbids the action.")
    return np.array([weights[name] for name in labels])
