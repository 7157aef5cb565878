"""Records in delimited text."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from typing import NamedTuple

import numpy as np

from torchpp._files.delimiters import DELIMITERS, SPACES, split
from torchpp._files.display import counted
from torchpp._files.errors import InputError
from torchpp._files.records.arrow import from_arrow
from torchpp._files.records.columns import Column, Records, column_of, numbering
from torchpp._files.records.roles import MENTIONS_OUTCOME, Roles, find_roles, table_or_records, usual_roles
from torchpp._files.records.tally import tally
from torchpp._files.source import Source
from torchpp._files.table import FileTable
from torchpp._files.text import Line, Page
from torchpp._files.titles import MOST_TITLES, check_comments, note_skipped

_COMMENT = re.compile(rb"[\r\n][^\S\r\n]*#")
_ENDING = re.compile(rb"\r\n?|\n|\Z")
_WORTH_AN_IMPORT = 2**22
"""The bytes from which pyarrow's parser makes up for the time to import it."""


class _Header(NamedTuple):
    above: int
    """How many lines with content there are above it."""
    line: Line
    delimiter: str
    names: list[str]


def records_or(
    source: Source, page: Page, delimiter: str | None, table: Callable[[], FileTable]
) -> FileTable:
    head = page.head(MOST_TITLES + 1)
    header = _find_header(source, head, delimiter or DELIMITERS)
    if header is None:
        return table()
    below = [
        cell.text for line in head[header.above + 1 :][:1] for cell in split(line.text, header.delimiter)
    ]
    return table_or_records(source, header.names, below, table, lambda: _read(source, page, header))


def _find_header(source: Source, head: Sequence[Line], delimiters: Sequence[str]) -> _Header | None:
    """The line that holds most of the names in the options, or else the usual ones."""
    options = source.options
    wanted = {name.casefold() for name in options.columns}
    choices = [
        _Header(i, line, each, [cell.text for cell in split(line.text, each)])
        for i, line in enumerate(head[: MOST_TITLES if options.skip_rows is None else 1])
        if wanted or MENTIONS_OUTCOME.search(line.text)
        for each in delimiters
    ]
    if not wanted:
        return next((choice for choice in choices if usual_roles(choice.names)), None)

    def fit(choice: _Header) -> tuple[int, int]:
        return len(wanted & {name.casefold() for name in choice.names}), len(choice.names) >= max(
            len(wanted), 2
        )

    return max(choices, key=fit, default=None)


def _read(source: Source, page: Page, header: _Header) -> FileTable:
    roles = find_roles(source, header.names, header.line.number)
    columns = _read_quickly(page, header, roles)
    top = header.line.number
    comments = page.whole[1] if columns is None else page.comments_above(top)
    check_comments(source, comments, header.delimiter, len(header.names), header.line)
    note_skipped(source, page.head(header.above), "above the table")
    if columns is None:
        columns = _read_by_line(source, page.filled[header.above + 1 :], header, roles.places)

    def place(row: int) -> str:
        return f"line {page.filled[header.above + 1 + row].number}"

    return tally(Records(source, columns, place, header.delimiter), roles)


def _read_quickly(page: Page, header: _Header, roles: Roles) -> list[Column] | None:
    """By a library's parser. None if the file has something unusual in it."""
    if (data := page.text) is None or header.delimiter == SPACES:
        return None
    if b'"' in data and data.count(b'"') % 2:
        return None
    may_have_comments = b"#" in data and _COMMENT.search(data) is not None
    places = list(dict.fromkeys([*roles.places, *[0] * may_have_comments]))
    *_, ending = islice(_ENDING.finditer(data), header.line.number + header.line.text.count("\n"))
    start = ending.end()
    parse = _by_arrow if len(data) >= _WORTH_AN_IMPORT and find_spec("pyarrow") else _by_numpy
    # Beside other delimiters, a point may group thousands.
    is_plain = header.delimiter == "," and page.source.options.decimal is None
    for numeric in dict.fromkeys([tuple(roles.numeric) * is_plain, ()]):
        with suppress(ValueError):
            columns = parse(data, start, header, places, numeric)
            break
    else:
        return None
    for place, column in zip(places, columns, strict=True):
        firsts = {text.lstrip()[:1] for text in column.texts}
        if (place == 0 and "#" in firsts) or (place in roles.places and firsts & {"", '"'}):
            return None
    return columns[: len(roles.places)]


def _by_numpy(
    data: bytes, start: int, header: _Header, places: Sequence[int], numeric: Sequence[int]
) -> list[Column]:
    numbers = {i: numbering() for i in places if i not in numeric}
    kinds = dict.fromkeys(numbers, "i4") | dict.fromkeys(numeric, "f8")
    (stream := io.BytesIO(data)).seek(start)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of a file with no rows.
        rows = np.loadtxt(
            io.TextIOWrapper(stream, "utf-8"),
            [(str(i), kinds.get(i, "U1")) for i in range(len(header.names))],
            comments=None,
            delimiter=header.delimiter,
            converters={i: each.__getitem__ for i, each in numbers.items()},
            ndmin=1,
            quotechar='"',
        )

    def column(i: int) -> Column:
        name, cells = header.names[i], rows[str(i)]
        found = Column(name, list(numbers[i]), cells) if i in numbers else Column.of_numbers(name, cells)
        if found is None:
            raise ValueError("not finite")
        return found

    return list(map(column, places))


def _by_arrow(
    data: bytes, start: int, header: _Header, places: Sequence[int], numeric: Sequence[int]
) -> list[Column]:
    arrow, csv = import_module("pyarrow"), import_module("pyarrow.csv")
    words = arrow.dictionary(arrow.int32(), arrow.string())
    kinds = {str(i): arrow.float64() if i in numeric else words for i in places}
    table = csv.read_csv(
        arrow.py_buffer(data)[start:],
        csv.ReadOptions(use_threads=False, column_names=[str(i) for i in range(len(header.names))]),
        csv.ParseOptions(delimiter=header.delimiter, newlines_in_values=True),
        csv.ConvertOptions(check_utf8=False, column_types=kinds, null_values=[], include_columns=list(kinds)),
    )
    return [from_arrow(header.names[i], table[str(i)], i in numeric) for i in places]


def _read_by_line(
    source: Source, lines: Sequence[Line], header: _Header, places: Sequence[int]
) -> list[Column]:
    cells: list[list[str]] = [[] for _ in places]
    for number, text in lines:
        if '"' in text or header.delimiter == SPACES:
            row = [cell.text for cell in split(text, header.delimiter)]
        else:
            row = text.split(header.delimiter)
        if len(row) != len(header.names):
            problem = f"the row has {counted(len(row), 'cell')}, but the header has {len(header.names)}."
            raise InputError(source, f"{problem} Give every row the same length.", number)
        for column, i in zip(cells, places, strict=True):
            column.append(row[i])
    return [column_of(header.names[i], column) for column, i in zip(cells, places, strict=True)]
