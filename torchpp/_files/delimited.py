"""Tables in text: .csv, .tsv and .txt, with or without labels."""

import re
from collections.abc import Sequence
from pathlib import Path

from torchpp._files.cells import is_name
from torchpp._files.delimiters import SPACES, find_delimiter, split, split_first
from torchpp._files.display import counted, quoted
from torchpp._files.errors import InputError
from torchpp._files.layout import AmbiguousLayoutError, Layout, find_layout
from torchpp._files.payoff_rows import CellError, RowLengthError, parse_rows
from torchpp._files.table import Array, Labels, Table
from torchpp._files.text import Line, read_lines

_EMPTY_ROW = re.compile(r'[\s,;"]*')
_EXCEL_HINT = re.compile(r"sep=.", re.IGNORECASE)
_SUMMARY = re.compile(r"(?:grand )?totals?:?|sum|mean|average|avg", re.IGNORECASE)


def read_delimited(path: Path) -> Table:
    lines, comments = read_lines(path)
    empty_rows = [line for line in lines if _EMPTY_ROW.fullmatch(line.text)]
    lines = [line for line in lines if not _EMPTY_ROW.fullmatch(line.text)]
    if lines and _EXCEL_HINT.fullmatch(lines[0].text):
        del lines[0]
    if comments and not lines:
        problem = "the table is empty, because a line that starts with # is a comment."
        raise InputError(path, problem, comments[0].number)
    if not lines:
        raise InputError(path, "the table is empty. Give one line of payoffs for each row.")

    delimiter = find_delimiter(lines)
    empty_column = delimiter != SPACES and all(line.text.endswith(delimiter) for line in lines)
    if empty_column:
        lines = [Line(line.number, line.text[:-1]) for line in lines]
    sheet = _Sheet(path, lines, delimiter)
    sheet.check_comments(comments)
    table = sheet.table()

    # Without labels, padding cannot be told from an action whose payoffs are missing.
    if empty_rows and table.row_labels is None:
        raise InputError(path, "every cell is empty. Fill the row in, or remove it.", empty_rows[0].number)
    if empty_column and table.column_labels is None:
        problem = "the last cell of every row is empty. Fill it in, or remove the delimiter before it."
        raise InputError(path, problem, lines[0].number, sheet.width + 1)
    return table


class _Sheet:
    """A table's lines, split only as far as its labels need."""

    def __init__(self, path: Path, lines: Sequence[Line], delimiter: str) -> None:
        self.path, self.lines, self.delimiter = path, lines, delimiter
        self.first_row = split(lines[0].text, delimiter)
        self.first_column = [split_first(line.text, delimiter)[0] for line in lines]
        self.second_row = split(lines[1].text, delimiter) if len(lines) > 1 else self.first_row
        self.width = len(self.second_row)

    def check_comments(self, comments: Sequence[Line]) -> None:
        """A row that starts with "#1 seed" or "#N/A" must not vanish as a comment."""
        for number, text in comments:
            spaced = text.lstrip().lstrip("#")[:1] in ("", " ")
            if not spaced and len(split(text, self.delimiter)) == self.width:
                cell = quoted(split_first(text, self.delimiter)[0].text)
                advice = 'Put a label in quotes, start a comment with "# ", or write a number.'
                raise InputError(self.path, f"{cell} may start a row or a comment. {advice}", number, 1)

    def table(self) -> Table:
        layout = self._layout()
        if layout.has_header and len(self.lines) == 1:
            raise InputError(self.path, "the table has labels but no payoffs.", self.lines[0].number)
        column_labels = self._column_labels(layout) if layout.has_header else None
        row_labels = self._row_labels(layout) if layout.has_row_labels else None
        return Table(self._payoffs(layout, column_labels), row_labels, column_labels)

    def _layout(self) -> Layout:
        lacking = self.width - len(self.first_row)
        corner, top = (None, self.first_row) if lacking == 1 else (self.first_row[0], self.first_row[1:])
        try:
            layout = find_layout(corner, top, self.first_column[1:], inner=self.second_row[-1])
        except AmbiguousLayoutError as error:
            raise InputError(self.path, str(error), self.lines[0].number) from None
        if lacking and not (corner is None and all(layout)):
            raise self._ragged(self.lines[1], self.lines[0])
        return layout

    def _column_labels(self, layout: Layout) -> Labels:
        start = len(self.first_row) - self.width + layout.has_row_labels
        labels = tuple(cell.text for cell in self.first_row[start:])
        self._check_labels(labels, [(self.lines[0].number, start + j + 1) for j in range(len(labels))])
        return labels

    def _row_labels(self, layout: Layout) -> Labels:
        labels = tuple(cell.text for cell in self.first_column[layout.has_header :])
        places = [(line.number, 1) for line in self.lines[layout.has_header :]]
        self._check_labels(labels, places)
        # In "agent 1 0.5 0.2" the 1 would pass for a payoff.
        if self.delimiter == SPACES and len(labels) > 1 and len(set(labels)) == 1:
            problem = f"every row is labelled {quoted(labels[0])}. Put labels with spaces in quotes."
            raise InputError(self.path, problem, *places[0])
        return labels

    def _check_labels(self, labels: Sequence[str], places: Sequence[tuple[int, int]]) -> None:
        for label, place in zip(labels, places, strict=True):
            if not label:
                problem = "the label is empty. Fill it in, or start the line with # if it is a title."
                raise InputError(self.path, problem, *place)
            if "\n" in label and label.startswith('"'):
                raise InputError(self.path, "a quote is never closed. Close it or remove it.", *place)
        # A spreadsheet's totals would be played as an action.
        if len(labels) > 2 and _SUMMARY.fullmatch(labels[-1]):
            problem = f"{quoted(labels[-1])} looks like a summary. Remove it, or rename the action."
            raise InputError(self.path, problem, *places[-1])

    def _payoffs(self, layout: Layout, column_labels: Labels) -> Array:
        lines, skip = self.lines[layout.has_header :], int(layout.has_row_labels)
        rows = [split_first(line.text, self.delimiter)[1] if skip else line.text for line in lines]
        try:
            return parse_rows(rows, self.delimiter, self.width - skip)
        except RowLengthError as error:
            raise self._ragged(lines[error.row], lines[0]) from None
        except CellError as error:
            line, column = lines[error.row], error.column + skip
            labels = column_labels or ()
            name = labels[error.column] if error.column < len(labels) else column + 1
            raise InputError(self.path, f"{error}{self._advice(line, column)}", line.number, name) from None

    def _ragged(self, line: Line, model: Line) -> InputError:
        found, expected = (len(split(each.text, self.delimiter)) for each in (line, model))
        advice = "Give every row the same length."
        if expected == 1 and is_name(model.text):
            advice = "If that line is a title, start it with #."
        elif self.delimiter == SPACES and re.search(r"[A-Za-z]{2}", model.text + line.text):
            advice = "Give every row the same length, and put labels with spaces in quotes."
        problem = f"the row has {counted(found, 'cell')}, but line {model.number} has {expected}."
        return InputError(self.path, f"{problem} {advice}", line.number)

    def _advice(self, line: Line, column: int) -> str:
        """What else to try for a bad payoff that may have been meant as part of the labels."""
        text = split(line.text, self.delimiter)[column].text
        on_top, on_left = line is self.lines[0], column == 0
        if (on_top or on_left) and is_name(text):
            return " If it is a label, leave the corner cell empty or put numeric labels in quotes."
        if on_top and on_left and not text:
            return " If the first row and column are labels, put each label in quotes."
        return ""
