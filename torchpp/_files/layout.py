"""Decide whether a table's first row and first column are labels.

Taking payoffs for labels, or labels for payoffs, solves another game without any sign of it. So an edge is
labels only on evidence that one bad cell cannot produce, and what could be either is refused.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from torchpp._files.cells import Cell, is_name, is_number, looks_numeric, to_number

# What pandas and databases call a column of row labels.
_INDEX_HEADINGS = ("", "unnamed: 0", "index", "id")


class Layout(NamedTuple):
    has_header: bool
    has_row_labels: bool


LAYOUTS = {
    "both": Layout(has_header=True, has_row_labels=True),
    "rows": Layout(has_header=False, has_row_labels=True),
    "columns": Layout(has_header=True, has_row_labels=False),
    "none": Layout(has_header=False, has_row_labels=False),
}
"""The values of --labels."""


def flag_for(layout: Layout) -> str:
    return next(f"--labels {name}" for name, each in LAYOUTS.items() if each == layout)


class AmbiguousLayoutError(ValueError):
    """The first row or column could as well be labels as payoffs."""

    def __init__(self, doubt: str, if_labels: Layout, if_payoffs: Layout) -> None:
        advice = f"Pass {flag_for(if_labels)} if so, or {flag_for(if_payoffs)} if not."
        super().__init__(f"{doubt}, so it may be labels. {advice}")


def find_layout(corner: Cell | None, top: Sequence[Cell], left: Sequence[Cell], inner: Cell) -> Layout:
    """`top` and `left` are the edges without the `corner`, which is None if the first row is a cell short.

    `inner` is a cell away from both edges, to show how this file writes a payoff.
    """
    across, down = _Edge(top, inner), _Edge(left, inner)
    if top and left and _has_both(corner, across, down):
        return Layout(has_header=True, has_row_labels=True)
    if corner is None:
        return Layout(has_header=across.is_names, has_row_labels=False)

    row, column = _Edge([corner, *top], inner), _Edge([corner, *left], inner)
    has_header, has_row_labels = bool(top) and row.is_names, bool(left) and column.is_names
    if has_header and has_row_labels:
        # A lone word beside the other side's labels may be a typo. Leave it to be refused as a payoff.
        return Layout(has_header=len(top) > 1, has_row_labels=len(top) == 1 or len(left) > 1)
    row, column = (across if has_row_labels else row), (down if has_header else column)
    has_header = has_header or (bool(left) and row.is_numbering(inner))
    has_row_labels = has_row_labels or (bool(top) and column.is_numbering(inner))
    layout = Layout(has_header, has_row_labels)
    if not has_header and (doubt := row.doubt(len(column.texts) - 1, inner)):
        raise AmbiguousLayoutError(f"the first row {doubt}", layout._replace(has_header=True), layout)
    if not has_row_labels and (doubt := column.doubt(len(row.texts) - 1, inner)):
        raise AmbiguousLayoutError(f"the first column {doubt}", layout._replace(has_row_labels=True), layout)
    return layout


class _Edge:
    """The cells of the first row or of the first column."""

    def __init__(self, cells: Sequence[Cell], inner: Cell) -> None:
        self.texts = [cell.text for cell in cells]
        # Where payoffs are bare, quotes make a label of anything.
        names = [
            is_name(text) or (in_quotes and not inner.in_quotes and text != "" and "," not in text)
            for text, in_quotes in cells
        ]
        numbers = [looks_numeric(text) and not name for text, name in zip(self.texts, names, strict=True)]
        self.has_names = any(names)
        # A few may be words like "none", which could also stand for a missing payoff.
        self.is_names = 2 * sum(names) > len(names) and not any(numbers)

    def counts_from(self, start: int) -> bool:
        return bool(self.texts) and all(text == str(i) for i, text in enumerate(self.texts, start))

    @property
    def counts(self) -> bool:
        return self.counts_from(0) or self.counts_from(1)

    @property
    def is_keys(self) -> bool:
        """Whether these are numbers such as label things: distinct whole numbers, or a rising grid."""
        if all(text.isdigit() for text in self.texts):
            return len(set(self.texts)) == len(self.texts)
        try:
            return all(a < b for a, b in pairwise([to_number(text) for text in self.texts]))
        except ValueError:
            return False

    @property
    def may_label(self) -> bool:
        """Whether this will do as labels once the rest of the table says that it has some."""
        notation = all(looks_numeric(text) and not is_number(text) for text in self.texts)
        return self.has_names or self.is_keys or notation

    def is_numbering(self, inner: Cell) -> bool:
        """Whether this is pandas' 0, 1, 2, ... beyond doubt: it is long, and the payoffs have decimals."""
        return len(self.texts) > 7 and self.counts_from(0) and any(mark in inner.text for mark in ".,")

    def doubt(self, others: int, inner: Cell) -> str | None:
        """Why these numbers may be labels all the same."""
        size = len(self.texts)
        # Short runs begin many a real game, so they need more: a square remainder, or decimals elsewhere.
        suspect = size > 4 or (size > 2 and ("." in inner.text or others == size))
        from_zero = self.counts_from(0) and (size > 2 or (size == 2 and others > 1))
        if others and (from_zero or (suspect and self.counts_from(1))):
            return f"counts {', '.join(self.texts[:3] + ['...'] * (size > 3))}"
        for mark, kind in (("%", "percentages"), ("/", "fractions or dates")):
            unlike = mark not in inner.text and (mark == "%" or "." in inner.text)
            if others and size > 1 and unlike and all(mark in text for text in self.texts):
                return f"holds {kind}, unlike the rest"
        return None


def _has_both(corner: Cell | None, across: _Edge, down: _Edge) -> bool:
    """Whether there are labels on both sides."""
    size = min(len(across.texts), len(down.texts))
    mirrored = size > 1 and across.texts == down.texts and across.may_label
    numbered = across.counts and down.counts and len(across.texts) + len(down.texts) > 2
    if corner is None:
        # The first row may just have lost a cell, so numbers alone must follow a pattern.
        return mirrored or numbered or (across.is_names and (down.has_names or down.counts))
    if corner.text.lower() in _INDEX_HEADINGS:
        evident = any(
            edge.is_names or (len(edge.texts) > 2 and edge.counts_from(0)) for edge in (across, down)
        )
        return mirrored or numbered or (across.may_label and down.may_label and evident)
    if not is_name(corner.text):
        return False
    return mirrored or numbered or (across.is_names and down.is_names and size > 1)
