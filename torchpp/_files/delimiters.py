"""Find what separates a table's cells, and split lines there."""

import re
from collections.abc import Sequence

from torchpp._files.cells import Cell, looks_numeric
from torchpp._files.text import Line

SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""

# The comma comes late because, beside a tab or a semicolon, it is part of a label or of a number.
DELIMITERS = ("\t", ";", ",", SPACES)
_QUOTED = r'"([^"]*(?:""[^"]*)*)"'
# Groups: the text in quotes, the bare text, the delimiter (empty at the end of the line).
_CELL = {d: re.compile(rf"(?: *{_QUOTED} *|([^{d}]*))({d}|\Z)") for d in "\t;,"} | {
    SPACES: re.compile(rf"[ \t]*(?:{_QUOTED}|([^ \t]*))(?:[ \t]*\Z|([ \t]))")
}
_TWO_HALVES = re.compile(r"[0-9]+%?\s+[-+−]?[0-9]+")
_QUOTED_COMMA = re.compile(r'"[-+−]?[0-9.]*,[0-9]')
_SAMPLE = 3


def find_delimiter(lines: Sequence[Line], decimal: str | None = None) -> str:
    """The delimiter that most often leaves a number at the end of a line, where no row label can be."""
    sample = [line.text for line in (*lines[:_SAMPLE], *lines[-2 * _SAMPLE :])]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [[cell.text for cell in split(text, delimiter)] for text in sample if delimiter in text]
        rows = [row for row in rows if len(row) > 1]
        # In "1,<tab>2" the tab is only padding.
        clean = [row for row in rows if not row[-2].endswith((",", ";"))]
        # In "0,5 1,5" the commas are decimal.
        clean = [row for row in clean if len(row) < 3 or not _TWO_HALVES.fullmatch(row[-2])]
        return sum(looks_numeric(row[-1] or row[-2]) for row in clean), len(rows)

    # Commas can mark both decimals and cells only if the numbers are in quotes.
    no_commas = decimal == "comma" and not any(_QUOTED_COMMA.search(line.text) for line in lines)
    scores = {each: score(each) for each in DELIMITERS if not (no_commas and each == ",")}
    best = max(scores, key=lambda delimiter: scores[delimiter][0])
    return best if scores[best][0] else max(scores, key=lambda delimiter: scores[delimiter][1])


def split(text: str, delimiter: str) -> list[Cell]:
    cells: list[Cell] = []
    position: int | None = 0
    while position is not None:
        cell, position = _next_cell(text, delimiter, position)
        cells.append(cell)
    return cells


def split_first(text: str, delimiter: str) -> tuple[Cell, str]:
    """The first cell and the rest of the line, unsplit."""
    cell, position = _next_cell(text, delimiter, 0)
    return cell, "" if position is None else text[position:]


def _next_cell(text: str, delimiter: str, position: int) -> tuple[Cell, int | None]:
    match = _CELL[delimiter].match(text, position)
    assert match is not None  # The bare alternative matches anything.
    inside, bare, end = match.groups()
    cell = Cell(bare.strip()) if inside is None else Cell(inside.replace('""', '"').strip(), in_quotes=True)
    return cell, match.end() if end else None


def split_last(text: str, delimiter: str) -> tuple[str, Cell]:
    """The line without its last cell, and that cell."""
    if '"' not in text and delimiter != SPACES:
        rest, _, last = text.rpartition(delimiter)
        return rest, Cell(last.strip())
    start = 0
    while True:
        cell, following = _next_cell(text, delimiter, start)
        if following is None:
            return text[: max(start - 1, 0)], cell
        start = following
