"""From records to margins, with no loop over the records."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from torchpp._files.cells import is_missing
from torchpp._files.display import amount, counted, listed, quoted
from torchpp._files.errors import InputError
from torchpp._files.limits import check_shape
from torchpp._files.payoff_rows import CellError, parse_rows
from torchpp._files.records.columns import Codes, Column, Records
from torchpp._files.records.roles import Roles, bare
from torchpp._files.source import Source
from torchpp._files.table import Array, Entries, FileTable, Outcomes

TIE = re.compile(r"(?:tie|tied|draw)(?: ?\(.*\))?")
OTHER_TIE = re.compile(
    r"(?:(?:tie|draw|both|equally)[ _-]*)+(?:are[ _-])?(?:bad|good)?"
    r"|neither|equal|same|drawn|no[ _-]preference"
)
"""A competitor of such a name keeps it."""
_SIDE = re.compile(r".*[ _-]([ab])")
# With more competitors the table is sparse, so that memory stays linear in the records.
_MOST_DENSE = 2000


def tally(records: Records, roles: Roles) -> FileTable:
    """(wins − losses) / comparisons for each pair, with the competitors in sorted order.

    The columns are those of `roles.places`.
    """
    source, columns = records.source, records.columns
    if source.options.decimal is not None and not roles.numeric:
        raise InputError(source, "--decimal does not apply to match records without numbers. Remove it.")
    _refuse_empty_cells(records)
    tidy = [[tidied(text) for text in column.texts] for column in columns[:2]]
    names = sorted({*tidy[0], *tidy[1]})
    place = {name: i for i, name in enumerate(names)}
    first, second = (
        np.array([place[name] for name in side], np.int32)[column.codes]
        for side, column in zip(tidy, columns, strict=False)
    )
    if not roles.outcome:
        _refuse_non_competitors(records, tidy[0], tidy[1])
        margins = np.ones(len(first), np.int8)
    elif len(roles.outcome) == 1:
        margins = _winners(records, place, first, second)
    else:
        ours, theirs = (_numbers(records, column) for column in columns[2:4])
        margins = (ours > theirs).astype(np.int8) - (ours < theirs)
    weights = _weights(records, columns[-1]) if roles.weight else None
    return _table(source, *_count(source, names, first, second, margins, weights))


def note_lookalikes(source: Source, names: Sequence[str]) -> None:
    """Of names that differ only in letter case, punctuation, spaces or the width of their characters."""
    spellings: dict[str, str] = {}
    for name in names:
        plain = unicodedata.normalize("NFKC", name).casefold()
        key = "".join(c for c in plain if unicodedata.category(c)[0] not in "PZC")
        if (other := spellings.setdefault(key, name)) != name:
            source.notes.append(f"{quoted(other)} and {quoted(name)} count as two competitors.")
            return


def tidied(name: str) -> str:
    """Names that look the same are the same, whichever spaces and accents they were typed with."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


def _refuse_empty_cells(records: Records) -> None:
    holes = []
    for i, column in enumerate(records.columns):
        empty = np.array([not text.strip() for text in column.texts], bool)
        if empty.any() and (rows := empty[column.codes]).any():
            holes.append((int(rows.argmax()), i))
    if holes:
        row, i = min(holes)
        raise records.error(row, records.columns[i], "the cell is empty. Fill it in, or remove the row.")


def _refuse_non_competitors(records: Records, winners: Sequence[str], losers: Sequence[str]) -> None:
    """With no column for the outcome, nothing else would show a tie or a repeated header."""
    column, heading = records.columns[0], tidied(records.columns[0].name)
    for code, name in enumerate(winners):
        if TIE.fullmatch(name.casefold()) or (name == heading and tidied(records.columns[1].name) in losers):
            problem = f"{quoted(name)} is no competitor. Remove the row, or add a column for the outcome."
            raise records.error(int((column.codes == code).argmax()), column, problem)


def _winners(records: Records, place: dict[str, int], first: Codes, second: Codes) -> NDArray[np.int8]:
    """1 if the first competitor won, −1 if the second did, and 0 for a tie."""
    *sides, column = records.columns[:3]
    texts = [tidied(text) for text in column.texts]
    headings = [tidied(side.name).casefold() for side in sides]
    letters = [match[1] if (match := _SIDE.fullmatch(heading)) else None for heading in headings]
    taken = {name.casefold() for name in place}
    if letters[0] == letters[1] or not taken.isdisjoint(letters):
        letters = [None, None]

    def reading(word: str) -> int:
        """One bit each for a win, a loss and a tie."""
        won, lost = (
            word in (heading, letter) or (word not in taken and bare(word) == bare(heading))
            for heading, letter in zip(headings, letters, strict=True)
        )
        tied = TIE.fullmatch(word) or (word not in taken and OTHER_TIE.fullmatch(word))
        return won + 2 * lost + 4 * bool(tied)

    bits = np.array([reading(text.casefold()) for text in texts], np.int8)[column.codes]
    if not place.keys().isdisjoint(texts):
        named = np.array([place.get(text, -1) for text in texts], np.int32)[column.codes]
        bits |= (named == first).view(np.int8) | (named == second).view(np.int8) << 1
    bad = (bits == 0) | ((bits & (bits - 1) != 0) & (first != second))
    if bad.any():
        row = int(bad.argmax())
        problem = (
            f'names no winner. Write {listed([side.name for side in sides])}, the name of either, or "tie".'
        )
        if bits[row]:
            problem = "is a competitor's name and also another outcome. Rename the competitor."
        raise records.error(row, column, f"{quoted(texts[column.codes[row]])} {problem}")
    return (bits & 1) - (bits >> 1 & 1)


def _numbers(records: Records, column: Column) -> Array:
    """By the rules for a table's cells."""
    if column.numbers is not None:
        return column.numbers
    options, delimiter = replace(records.source.options, missing=None), records.delimiter
    # An empty text is one that no record has.
    cells = [text.strip() or "0" for text in column.texts]
    cells = ['"' + c.replace('"', '""') + '"' if delimiter in c or '"' in c else c for c in cells]
    try:
        return parse_rows(cells, delimiter, 1, options)[:, 0][column.codes] if cells else np.empty(0)
    except CellError as error:
        text, row = column.texts[error.row].strip(), int((column.codes == error.row).argmax())
        problem = (
            f"{quoted(text)} is no number. Fill it in, or remove the row." if is_missing(text) else error
        )
        raise records.error(row, column, str(problem)) from None


def _weights(records: Records, column: Column) -> Array:
    weights = _numbers(records, column)
    if (bad := (weights < 0) | (weights > 1e100)).any():
        row = int(bad.argmax())
        raise records.error(row, column, f"the weight is {weights[row]:g}. Give one from 0 to 1e100.")
    return weights


def _count(
    source: Source,
    names: Sequence[str],
    first: Codes,
    second: Codes,
    margins: NDArray[np.int8],
    weights: Array | None,
) -> tuple[tuple[str, ...], Outcomes, float]:
    """The competitors that have met another, what came of each pair, and the matches of one with itself."""
    n = len(names)
    low, high = np.minimum(first, second), np.maximum(first, second)
    keys = low.astype(np.int64) * n + high
    pairs, index = (np.arange(n * n), keys) if n * n <= len(keys) else np.unique(keys, return_inverse=True)
    cells = 3 * index + (1 - np.where(first < second, margins, -margins))
    seen = np.bincount(cells, minlength=3 * len(pairs)).reshape(-1, 3)
    totals = seen if weights is None else np.bincount(cells, weights, 3 * len(pairs)).reshape(-1, 3)
    ends = np.stack(np.divmod(pairs, max(n, 1)))
    is_mirror = ends[0] == ends[1]
    met = ~is_mirror & totals.any(1)
    if not met.any():
        raise InputError(source, "there is no comparison between two competitors below the header.")
    # A weight of 0 leaves its competitors in the game, so that reweighting never changes the table's shape.
    present = np.unique(ends[:, ~is_mirror & seen.any(1)])
    rows, columns = np.searchsorted(present, ends[:, met])
    wins, ties, losses = totals[met].T.astype(np.float64, order="C")
    outcomes = Outcomes(rows, columns, wins, ties, losses)
    return tuple(names[i] for i in present), outcomes, totals[is_mirror].sum()


def _table(source: Source, names: tuple[str, ...], outcomes: Outcomes, mirrors: float) -> FileTable:
    first, second, wins, ties, losses = outcomes
    n, counts = len(names), wins + ties + losses
    rows, columns = np.append(first, second), np.append(second, first)
    values = np.append(wins - losses, losses - wins) / np.tile(counts, 2)

    unmet, possible = float(source.options.missing or 0), n * (n - 1) // 2
    never_met = possible - len(counts)
    total = counted(amount(counts.sum()), "comparison")
    source.notes.append(f"Margins from {total}: (wins - losses) / comparisons.")
    source.notes.append(
        f"{never_met} of {possible} pairs never met" + f", and get {unmet:g}" * (never_met > 0) + "."
    )
    if mirrors:
        source.notes.append(f"Left out {counted(amount(mirrors), 'comparison')} of a competitor with itself.")
    note_lookalikes(source, names)
    if n > _MOST_DENSE and unmet == 0:
        return FileTable(Entries((n, n), rows, columns, values), names, names, never_met, outcomes)
    check_shape(source, (n, n))
    payoffs = np.full((n, n), unmet)
    np.fill_diagonal(payoffs, 0)
    payoffs[rows, columns] = values
    return FileTable(payoffs, names, names, never_met, outcomes)
