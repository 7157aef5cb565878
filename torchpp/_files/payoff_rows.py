"""Turn the payoff part of a table's lines into an array."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from torchpp._files.cells import is_missing, looks_numeric, to_number
from torchpp._files.delimiters import SPACES, split
from torchpp._files.display import quoted
from torchpp._files.options import Options
from torchpp._files.table import Array

# A mark that cannot be grouping thousands, as it may in 1,234 or 1.234.
_DECIMAL = r"{0}(?:(?<![0-9]{0})|(?<=[0-9]{{4}}{0})|(?<=\b0{0})|(?![0-9]{{3}}(?![0-9eE])))"
_DECIMAL_COMMA = re.compile(_DECIMAL.format(","))
_DECIMAL_POINT = re.compile(_DECIMAL.format(r"\."))
_POINT_IN_NUMBER = re.compile(r"\.(?:[0-9]|(?<=[0-9]\.))")
_BOTH_MARKS = {
    "comma": re.compile(r"\.[0-9]{3},[0-9]"),
    "point": re.compile(r",[0-9]{3}\.[0-9]"),
}
_IN_QUOTES = re.compile(r'"([^"]*)"')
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


def parse_rows(rows: Sequence[str], delimiter: str, width: int, options: Options) -> Array:
    """`width` numbers from each row: finite, or NaN where a cell may be missing."""
    rows = [row if row.isascii() else row.replace("−", "-") for row in rows]
    decimal = options.decimal or _find_decimal(rows, delimiter)
    payoffs = _parse_quickly(rows, delimiter, width, decimal)
    if payoffs is not None:
        return payoffs
    may_be_missing = options.missing is not None
    return np.stack(
        [_parse_row(row, i, delimiter, width, decimal, may_be_missing) for i, row in enumerate(rows)]
    )


def _find_decimal(rows: Sequence[str], delimiter: str) -> str | None:
    """The decimal mark, if commas within numbers show it. None reads points, and no grouping."""
    if delimiter == ",":
        _refuse_split_numbers(rows)
    texts = [" ".join(_IN_QUOTES.findall(row)) for row in rows if '"' in row] if delimiter == "," else rows
    with_commas = [text for text in texts if "," in text]
    for decimal, pattern in _BOTH_MARKS.items():
        if any(pattern.search(text) for text in with_commas):
            return decimal
    has_commas = any(_DECIMAL_COMMA.search(text) for text in with_commas)
    # A lone point stands for a missing number.
    if not any("." in row and _POINT_IN_NUMBER.search(row) for row in rows):
        return "comma" if has_commas else None
    # Both marks are an error, which lies with the rarer one.
    if has_commas and 0 < sum(len(_DECIMAL_POINT.findall(row)) for row in rows) < sum(
        len(_DECIMAL_COMMA.findall(text)) for text in with_commas
    ):
        return "comma"
    if delimiter not in (",", SPACES):
        _refuse_grouping_points(rows, delimiter)
    return None


def _parse_quickly(rows: Sequence[str], delimiter: str, width: int, decimal: str | None) -> Array | None:
    """NumPy's parser, for rows with nothing unusual in them."""
    if decimal == "comma":
        if any("." in row for row in rows):
            return None
        rows = rows if delimiter == "," else [row.replace(",", ".") for row in rows]
    if all(row.isascii() and row and not row.isspace() for row in rows):
        with suppress(ValueError):
            payoffs = np.loadtxt(rows, delimiter=delimiter.strip(SPACES) or None, comments=None, ndmin=2)
            if payoffs.shape == (len(rows), width) and np.isfinite(payoffs).all():
                return payoffs
    return None


def _parse_row(
    row: str, index: int, delimiter: str, width: int, decimal: str | None, may_be_missing: bool
) -> Array:
    """Read quoted numbers and the like, or find the first fault."""
    if (plain := _parse_quickly([row], delimiter, width, decimal)) is not None:
        return plain[0]
    cells = split(row, delimiter)
    if len(cells) != width:
        raise RowLengthError(index)
    values = np.empty(width)
    for column, (text, _) in enumerate(cells):
        try:
            values[column] = to_number(text, decimal, may_be_missing=may_be_missing)
        except ValueError as error:
            problem = str(error)
            if is_missing(text):
                problem = f"{problem[:-1]}, or pass --missing VALUE."
            elif decimal is None and "," in text and looks_numeric(text):
                problem = f"{problem[:-1]}, or pass --decimal comma or --decimal point."
            raise CellError(problem, index, column) from None
    return values


def _refuse_split_numbers(rows: Sequence[str]) -> None:
    """Between commas, 1,000 and 0,05 fall apart into two cells. Their leading zeros give them away."""
    for index, row in enumerate(rows):
        if "." not in row and '"' not in row and (match := _SPLIT_NUMBER.search(row)):
            problem = f"{quoted(match[0])} looks like the end of a number with a comma in it."
            advice = "Write numbers like 1000.05, or pass --decimal point if every comma ends a cell."
            raise CellError(f"{problem} {advice}", index, row.count(",", 0, match.end()))


def _refuse_grouping_points(rows: Sequence[str], delimiter: str) -> None:
    """Among whole numbers, a spreadsheet's 2.000 may be two thousand."""
    if any(_DECIMAL_POINT.search(row) for row in rows):
        return
    if all(row.count(".") > row.count(delimiter) for row in rows):
        return
    index = next(i for i, row in enumerate(rows) if "." in row)
    column, text = next((j, c.text) for j, c in enumerate(split(rows[index], delimiter)) if "." in c.text)
    problem = f"the point in {quoted(text)} may group thousands."
    raise CellError(f"{problem} Pass --decimal comma if so, or --decimal point if not.", index, column)
