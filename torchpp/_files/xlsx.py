"""Excel workbooks. A sheet is spelled as CSV lines, so that it is read by the same rules as its export."""

from collections.abc import Iterator
from contextlib import closing
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from torchpp._files.archive import open_archive
from torchpp._files.arrays import choose
from torchpp._files.cells import looks_numeric
from torchpp._files.delimited import read_page
from torchpp._files.display import quoted
from torchpp._files.errors import InputError
from torchpp._files.limits import MOST_SHEET_CELLS
from torchpp._files.source import Source
from torchpp._files.table import FileTable
from torchpp._files.text import Line, Page

_MOST_ROWS = 2**20  # Excel's own limit.


def read_xlsx(source: Source) -> FileTable:
    if find_spec("openpyxl") is None:
        raise InputError(
            source, "reading .xlsx needs openpyxl. Install it with: pip install openpyxl defusedxml"
        )
    with open_archive(source, "an .xlsx workbook"), source.open() as file:
        load = import_module("openpyxl").load_workbook
        with closing(load(file, read_only=True, keep_links=False)) as book:
            name = _choose_sheet(source, book)
            source = source.part(f"sheet {quoted(name)}")
            values: dict[int, dict[int, object]] = {}
            formulas = set()
            for cell in _cells(source, book[name]):
                values.setdefault(cell.row, {})[cell.column] = cell.value
                if cell.data_type == "f":
                    formulas.add((cell.row, cell.column))
        if formulas:
            with closing(load(file, read_only=True, keep_links=False, data_only=True)) as book:
                for cell in _cells(source, book[name]):
                    values[cell.row][cell.column] = cell.value
                    formulas.discard((cell.row, cell.column))
    if formulas:
        problem = "the formula has no saved result. Open the file in a spreadsheet and save it."
        raise InputError(source, problem, *min(formulas))

    commas = any(map(_is_text_with_a_comma, (value for row in values.values() for value in row.values())))
    rows = {i: {j: _spelled(source, value, commas) for j, value in row.items()} for i, row in values.items()}
    width = max(max(row) for row in rows.values())
    _check_size(source, len(rows) * width)
    lines: list[Line] = []
    comments: list[Line] = []
    for number in range((source.options.skip_rows or 0) + 1, max(rows) + 1):
        row = rows.get(number, {})
        if len(row) == 1 and row.get(1, "").lstrip('"').startswith("# "):
            comments.append(Line(number, row[1].strip('"')))
        else:
            lines.append(Line(number, ",".join(row.get(j + 1, "") for j in range(width)) if row else ","))
    return read_page(source, Page(source, lines=(lines, comments)), ",")


def _choose_sheet(source: Source, book: Any) -> str:
    names = [sheet.title for sheet in book.worksheets if any(_cells(source, sheet))]
    if len(names) > 1 and source.options.key is None and not source.options.asks_for_records:
        tables = [name for name in names if any(map(_may_be_payoff, _cells(source, book[name])))]
        if len(tables) == 1:
            source.notes.append(f"Read the sheet {quoted(tables[0])}, the only one with numbers.")
            return str(tables[0])
    return choose(source, names, "sheet")


def _may_be_payoff(cell: Any) -> bool:
    return cell.data_type == "f" or (cell.data_type != "d" and looks_numeric(str(cell.value)))


def _cells(source: Source, sheet: Any) -> Iterator[Any]:
    """The cells that hold something, be it a formula's empty text."""
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    seen = 0
    for number, row in enumerate(sheet.iter_rows(), start=1):
        seen += len(row)
        _check_size(source, seen)
        if number > _MOST_ROWS:
            raise InputError(source, f"the sheet is over the limit of {_MOST_ROWS:,} rows.")
        yield from (cell for cell in row if cell.value is not None or cell.data_type == "str")


def _check_size(source: Source, cells: int) -> None:
    if cells > MOST_SHEET_CELLS:
        raise InputError(source, f"the sheet is over the limit of {MOST_SHEET_CELLS:,} cells.")


def _is_text_with_a_comma(value: object) -> bool:
    return isinstance(value, str) and "," in value and looks_numeric(value)


def _spelled(source: Source, value: object, among_commas: bool) -> str:
    text = "" if value is None else str(value)
    if isinstance(value, float) and source.options.decimal == "comma":
        text = text.replace(".", ",")  # The option is for numbers stored as text, and must not change others.
    elif isinstance(value, float) and among_commas and text[-4:-3] == ".":
        text += "0"  # Beside "1,5" the number 1.234 would pass for 1234.
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\n') else text
