"""Turn the payoff part of a table's lines into an array."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from torchpp._files.cells import to_number
from torchpp._files.delimiters import SPACES, split
from torchpp._files.display import quoted
from torchpp._files.table import Array

# A mark that cannot be grouping thousands, as it may in 1,234 or 1.234.
_DECIMAL = r"{0}(?:(?<![0-9]{0})|(?<=[0-9]{{4}}{0})|(?<=\b0{0})|(?![0-9]{{3}}(?![0-9eE])))"
_DECIMAL_COMMA = re.compile(_DECIMAL.format(","))
_DECIMAL_POINT = re.compile(_DECIMAL.format(r"\."))
_SPLIT_NUMBER = re.compile(r",0(?<=[0-9],0)[0-9]+")


class CellError(ValueError):
    """A payoff that cannot be read. `row` and `column` count payoffs, from 0."""

    def __init__(self, problem: str, row: int, column: int) -> None:
        super().__init__(problem)
        self.row, self.column = row, column


class RowLengthError(ValueError):
    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


def parse_rows(rows: Sequence[str], delimiter: str, width: int) -> Array:
    """`width` finite numbers from each row."""
    if delimiter == ",":
        _refuse_split_numbers(rows)
    elif not any("." in row for row in rows):
        if any("," in row and _DECIMAL_COMMA.search(row) for row in rows):
            rows = [row.replace(",", ".") for row in rows]
    elif delimiter != SPACES:
        _refuse_grouping_points(rows, delimiter)

    payoffs = _parse_quickly(rows, delimiter, width)
    if payoffs is not None:
        return payoffs
    return np.stack([_parse_row(row, i, delimiter, width) for i, row in enumerate(rows)])


def _parse_quickly(rows: Sequence[str], delimiter: str, width: int) -> Array | None:
    """NumPy's parser, for rows with nothing unusual in them."""
    if all(row.isascii() and row.strip() for row in rows):
        with suppress(ValueError):
            payoffs = np.loadtxt(rows, delimiter=delimiter.strip(SPACES) or None, comments=None, ndmin=2)
            if payoffs.shape == (len(rows), width) and np.isfinite(payoffs).all():
                return payoffs
    return None


def _parse_row(row: str, index: int, delimiter: str, width: int) -> Array:
    """Read quoted numbers and the like, or find the first fault."""
    if (plain := _parse_quickly([row], delimiter, width)) is not None:
        return plain[0]
    cells = split(row, delimiter)
    if len(cells) != width:
        raise RowLengthError(index)
    values = np.empty(width)
    for column, cell in enumerate(cells):
        try:
            values[column] = to_number(cell.text)
        except ValueError as error:
            raise CellError(str(error), index, column) from None
    return values


def _refuse_split_numbers(rows: Sequence[str]) -> None:
    """Between commas, 1,000 and 0,05 fall apart into two cells. Their leading zeros give them away."""
    for index, row in enumerate(rows):
        if "." not in row and '"' not in row and (match := _SPLIT_NUMBER.search(row)):
            problem = f"{quoted(match[0])} looks like the end of a number with a comma in it."
            advice = "Write numbers like 1000.05, without leading zeros."
            raise CellError(f"{problem} {advice}", index, row.count(",", 0, match.end()))


def _refuse_grouping_points(rows: Sequence[str], delimiter: str) -> None:
    """Among whole numbers, a spreadsheet's 2.000 may be two thousand."""
    if any(_DECIMAL_POINT.search(row) for row in rows):
        return
    if all(row.count(".") > row.count(delimiter) for row in rows):
        return
    index = next(i for i, row in enumerate(rows) if "." in row)
    column, text = next((j, c.text) for j, c in enumerate(split(rows[index], delimiter)) if "." in c.text)
    problem = f"the point in {quoted(text)} may group thousands. Remove it if so; if not, add a 0 at the end."
    raise CellError(problem, index, column)
