"""Tables in text: .csv, .tsv and .txt, with or without labels."""

import re
from collections.abc import Sequence
from dataclasses import replace

from torchpp._files.arrays import fill_missing
from torchpp._files.cells import is_name, looks_numeric
from torchpp._files.delimiters import DELIMITERS, SPACES, find_delimiter, split, split_first
from torchpp._files.display import counted, quoted
from torchpp._files.errors import InputError
from torchpp._files.layout import LAYOUTS, AmbiguousLayoutError, Layout, find_layout, flag_for
from torchpp._files.payoff_rows import CellError, RowLengthError, parse_rows
from torchpp._files.records.roles import FLAGS, names_winner
from torchpp._files.records.text import records_or
from torchpp._files.remarks import cut_last_column
from torchpp._files.source import Source
from torchpp._files.table import Array, FileTable, Labels
from torchpp._files.text import Line, Page, is_empty_row
from torchpp._files.titles import check_comments, count_legend, count_titles, note_skipped

_SUMMARY = re.compile(r"(?:grand )?totals?:?|sum|mean|average|avg", re.IGNORECASE)


def read_delimited(source: Source) -> FileTable:
    return read_page(source, Page.of(source))


def read_page(source: Source, page: Page, delimiter: str | None = None) -> FileTable:
    return records_or(source, page, delimiter, lambda: _read_payoffs(source, page, delimiter))


def _read_payoffs(source: Source, page: Page, stated: str | None) -> FileTable:
    (every, comments), lines = page.whole, page.filled
    if comments and not any(line.text.strip() for line in every):
        problem = "the table is empty, because a line that starts with # is a comment."
        raise InputError(source, problem, comments[0].number)
    if not lines:
        raise InputError(source, "the table is empty. Give one line of payoffs for each row.")
    delimiter, noted = stated or find_delimiter(lines, source.options.decimal), len(source.notes)
    try:
        table = _read_table(source, page, lines, delimiter)
    except InputError as error:
        del source.notes[noted:]
        if found := _read_before_words(source, page, stated or DELIMITERS):
            return found
        raise _blame_legend(source, lines, stated, error) from None
    # In "1,2,agent 1" the space would pass for the delimiter.
    if delimiter == SPACES and table.payoffs.shape[-1] == 1:
        return _read_before_words(source, page, DELIMITERS[:-1], noted) or table
    return table


def _read_before_words(
    source: Source, page: Page, delimiters: Sequence[str], noted: int | None = None
) -> FileTable | None:
    """The table left of a last column of words, if there is one. It replaces the notes from `noted` on."""
    for delimiter in delimiters:
        if (column := cut_last_column(_without_right_margin(page.filled, delimiter), delimiter)) is None:
            continue
        del source.notes[len(source.notes) if noted is None else noted :]
        width = len(split(page.filled[-1].text, delimiter))
        check_comments(source, page.whole[1], delimiter, width, page.filled[-1])
        table = _read_table(source, page, column.lines, delimiter)
        example = quoted(column.heading or next(word for word in column.words if word))
        is_wanted = table.row_labels is None and source.options.labels is None
        if not (is_wanted and column.may_label and len(column.words) == table.payoffs.shape[0]):
            source.notes.append(f"Skipped the last column, which holds words: {example}.")
            return table
        if _SUMMARY.fullmatch(column.words[-1]):
            problem = f"{quoted(column.words[-1])} looks like a summary. Remove it."
            raise InputError(source, problem, column.lines[-1].number)
        source.notes.append(f"Took the row labels from the last column: {example}.")
        return replace(table, row_labels=tuple(column.words))
    return None


def _blame_legend(source: Source, lines: Sequence[Line], stated: str | None, error: InputError) -> InputError:
    """An error that names all the lines to skip, if `error` comes of several lines above a good table."""
    delimiter = stated or find_delimiter(lines[-2:], source.options.decimal)
    count = count_legend(lines, delimiter)
    if count < 2 or len(lines) < count + 2 or (error.line or 0) > lines[count].number:
        return error
    first, last = lines[0], lines[count - 1].number
    problem = f"lines {first.number} to {last} look like a legend, not payoffs: {quoted(first.text)}."
    return InputError(source, f"{problem} If so, pass --skip-rows {last}.", first.number)


def _read_table(source: Source, page: Page, lines: Sequence[Line], delimiter: str) -> FileTable:
    every, comments = page.whole
    empty_rows = list(filter(is_empty_row, every)) if len(every) > len(lines) else []
    lines, before, after = _without_margins(lines, delimiter)
    titles = count_titles(lines, delimiter) if source.options.skip_rows is None else 0
    note_skipped(source, lines[:titles], "above the table")
    sheet = _Sheet(source, lines[titles:], delimiter, before)
    check_comments(source, comments, delimiter, sheet.width + before + after, lines[titles])
    table = sheet.table()

    # Without labels, padding cannot be told from an action whose payoffs are all missing.
    empty_rows = [line for line in empty_rows if not titles or line.number > lines[titles].number]
    empty_rows = [line for line in empty_rows if line.text.strip() or delimiter == "\t"]
    for count, noun, labels, line in (
        (len(empty_rows), "empty row", table.row_labels, (empty_rows or lines)[0]),
        (before + after, "empty column", table.column_labels, lines[titles]),
    ):
        if count and labels is None:
            if source.options.missing is not None:
                problem = f"an {noun} may be padding or an action. Remove it, or fill in one of its cells."
                raise InputError(source, problem, line.number)
            source.notes.append(f"Skipped {counted(count, noun)}.")
    return table


def _without_right_margin(lines: Sequence[Line], delimiter: str) -> Sequence[Line]:
    after = min(
        (len(text) - len(text.rstrip(delimiter)) for _, text in lines if delimiter in text), default=0
    )
    if delimiter == SPACES or not after:
        return lines
    return [Line(n, text[:-after] if delimiter in text else text) for n, text in lines]


def _without_margins(lines: Sequence[Line], delimiter: str) -> tuple[Sequence[Line], int, int]:
    """The lines without the empty columns on their left and right, and how many there were."""
    texts = [line.text for line in lines if delimiter in line.text]
    if delimiter == SPACES or len(texts) < 2:
        return lines, 0, 0
    before = min(len(text) - len(text.lstrip(delimiter)) for text in texts)
    after = min(len(text) - len(text.rstrip(delimiter)) for text in texts)
    trimmed = [Line(n, text[before : len(text) - after] if delimiter in text else text) for n, text in lines]
    return trimmed, before, after


class _Sheet:
    """A table's lines, split only as far as its labels need. `margin` columns were cut off their left."""

    def __init__(self, source: Source, lines: Sequence[Line], delimiter: str, margin: int) -> None:
        self.source, self.lines, self.delimiter, self.margin = source, lines, delimiter, margin
        self.first_row = split(lines[0].text, delimiter)
        self.first_column = [split_first(line.text, delimiter)[0] for line in lines]
        self.second_row = split(lines[1].text, delimiter) if len(lines) > 1 else self.first_row
        self.width = len(self.second_row)

    def table(self) -> FileTable:
        self._refuse_words_on_the_right()
        layout = self._layout()
        if (layout.has_header and len(self.lines) == 1) or (layout.has_row_labels and self.width == 1):
            raise InputError(self.source, "the table has labels but no payoffs.", self.lines[0].number)
        column_labels = self._column_labels(layout) if layout.has_header else None
        row_labels = self._row_labels(layout) if layout.has_row_labels else None
        return FileTable(self._payoffs(layout, column_labels), row_labels, column_labels)

    def _refuse_words_on_the_right(self) -> None:
        last_row = split(self.lines[-1].text, self.delimiter)
        is_even = len(self.lines) > 2 and len(last_row) == self.width > 2
        rows = (self.second_row, last_row)
        if is_even and all(is_name(row[-1].text) and looks_numeric(row[-2].text) for row in rows):
            problem = f"the last column holds words, such as {quoted(self.second_row[-1].text)}."
            advice = "Move labels to the first column, remove remarks, or pass --pairs A,B,WINNER."
            raise InputError(
                self.source, f"{problem} {advice}", self.lines[1].number, self.margin + self.width
            )

    def _layout(self) -> Layout:
        lacking = self.width - len(self.first_row)
        corner, top = (None, self.first_row) if lacking == 1 else (self.first_row[0], self.first_row[1:])
        stated, left = self.source.options.labels, self.first_column[1:]
        try:
            layout = LAYOUTS[stated] if stated else find_layout(corner, top, left, inner=self.second_row[-1])
            # Where cells may be missing, an empty corner is no sign of labels.
            may_be_hole = self.source.options.missing is not None and corner is not None and not corner.text
            is_plain = not any(is_name(text) for text, _ in (*top, *left))
            if not stated and may_be_hole and all(layout) and is_plain and top[0].text != "0":
                raise AmbiguousLayoutError("the first row has an empty corner", layout, LAYOUTS["none"])
        except AmbiguousLayoutError as error:
            raise InputError(self.source, str(error), self.lines[0].number) from None
        if lacking and not (corner is None and all(layout)):
            raise self._ragged(self.lines[1], self.lines[0])
        return layout

    def _column_labels(self, layout: Layout) -> Labels:
        start = len(self.first_row) - self.width + layout.has_row_labels
        labels = tuple(cell.text for cell in self.first_row[start:])
        self._check_labels(
            layout, labels, [(self.lines[0].number, self.margin + start + j + 1) for j in range(len(labels))]
        )
        return labels

    def _row_labels(self, layout: Layout) -> Labels:
        labels = tuple(cell.text for cell in self.first_column[layout.has_header :])
        places = [(line.number, self.margin + 1) for line in self.lines[layout.has_header :]]
        self._check_labels(layout, labels, places)
        # In "agent 1 0.5 0.2" the 1 would pass for a payoff.
        if self.delimiter == SPACES and len(labels) > 1 and len(set(labels)) == 1:
            problem = f"every row is labelled {quoted(labels[0])}. Put labels with spaces in quotes."
            raise InputError(self.source, problem, *places[0])
        return labels

    def _check_labels(self, layout: Layout, labels: Sequence[str], places: Sequence[tuple[int, int]]) -> None:
        for label, place in zip(labels, places, strict=True):
            if not label:
                problem = "the label is empty. Fill it in, remove the row, or pass --skip-rows N."
                raise InputError(self.source, problem, *place)
            if "\n" in label and label.startswith('"'):
                raise InputError(self.source, "a quote is never closed. Close it or remove it.", *place)
        # A spreadsheet's totals would be played as an action.
        if len(labels) > 2 and _SUMMARY.fullmatch(labels[-1]):
            problem = f"{quoted(labels[-1])} looks like a summary"
            if self.source.options.labels is None:
                advice = f"Remove it, or pass {flag_for(layout)} if it is an action."
                raise InputError(self.source, f"{problem}. {advice}", *places[-1])
            self.source.notes.append(f"{problem}, but is played as an action.")

    def _payoffs(self, layout: Layout, column_labels: Labels) -> Array:
        lines, skip = self.lines[layout.has_header :], int(layout.has_row_labels)
        rows = [split_first(line.text, self.delimiter)[1] if skip else line.text for line in lines]
        try:
            return fill_missing(
                self.source, parse_rows(rows, self.delimiter, self.width - skip, self.source.options)
            )
        except RowLengthError as error:
            raise self._ragged(lines[error.row], lines[0]) from None
        except CellError as error:
            line, column = lines[error.row], error.column + skip
            labels = column_labels or ()
            name = labels[error.column] if error.column < len(labels) else self.margin + column + 1
            raise InputError(self.source, f"{error}{self._advice(line, column)}", line.number, name) from None

    def _ragged(self, line: Line, model: Line) -> InputError:
        found, expected = (len(split(each.text, self.delimiter)) for each in (line, model))
        advice = "Give every row the same length."
        words = [cell.text for cell in split(model.text, self.delimiter)]
        if model is self.lines[0] and all(map(is_name, words)):
            advice = f"If that line is a title, pass --skip-rows {model.number}. If not, even out the rows."
        elif self.delimiter == SPACES and re.search(r"[A-Za-z]{2}", model.text + line.text):
            advice = "Give every row the same length, and put labels with spaces in quotes."
        problem = f"the row has {counted(found, 'cell')}, but line {model.number} has {expected}."
        return InputError(self.source, f"{problem} {advice}", line.number)

    def _advice(self, line: Line, column: int) -> str:
        """What else to try for a bad payoff that may have been meant as part of the labels."""
        text = split(line.text, self.delimiter)[column].text
        on_top, on_left = line is self.lines[0], column == 0
        if any(names_winner(cell.text) for cell in self.first_row):
            return f" For match records, name their columns with {FLAGS}."
        if on_top and is_name(text) and sum(is_name(cell.text) for cell in self.first_row) > 1:
            return (
                f" Pass --labels SIDES if the line is labels, or --skip-rows {line.number} if it is a title."
            )
        if self.source.options.labels is None and (on_top or on_left) and is_name(text):
            return " If it is a label, say which sides have them with --labels SIDES."
        if on_top and on_left and not text:
            return " If the first row and column are labels, pass --labels both."
        return ""
