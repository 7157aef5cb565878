"""A last column of words: the rows' labels, or remarks on them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from torchpp._files.cells import is_name, looks_numeric
from torchpp._files.delimiters import split, split_last
from torchpp._files.records.roles import names_winner
from torchpp._files.records.tally import OTHER_TIE, TIE
from torchpp._files.text import Line
from torchpp._files.titles import MOST_TITLES

_HEADING = re.compile(r"(?:note|remark|comment|description|source)s?", re.IGNORECASE)
_OUTCOME = re.compile(r"w[io]n|los[st]|left|right|home|away|first|second|true|false")


class LastColumn(NamedTuple):
    lines: list[Line]
    """Without it."""
    heading: str
    words: list[str]
    """One for each row of payoffs."""

    @property
    def may_label(self) -> bool:
        is_distinct = all(self.words) and len(set(self.words)) == len(self.words)
        return is_distinct and not _HEADING.fullmatch(self.heading)


def cut_last_column(lines: Sequence[Line], delimiter: str) -> LastColumn | None:
    """None unless the column has no number in it, and can be neither mistyped payoffs nor outcomes."""
    last = [cell.text for cell in split(lines[-1].text, delimiter)]
    if len(last) < 3 or looks_numeric(last[-1]) or not looks_numeric(last[-2]):
        return None

    def is_row(line: Line) -> bool:
        cells = [cell.text for cell in split(line.text, delimiter)]
        is_header = not cells[0] and is_name(last[0])
        return len(cells) == len(last) and not is_header and any(map(looks_numeric, cells[1:-1]))

    top = next((i for i, line in enumerate(lines[: MOST_TITLES + 2]) if is_row(line)), len(lines))
    rows = [split_last(line.text, delimiter) for line in lines[top:]]
    words, head = [cell.text for _, cell in rows], list(lines[:top])
    header = [cell.text for line in head[-1:] for cell in split(line.text, delimiter)]
    heading = ""
    if len(header) == len(last) or (len(header) == len(last) - 1 and _HEADING.fullmatch(header[-1])):
        heading, head[-1] = header[-1], Line(head[-1].number, split_last(head[-1].text, delimiter)[0])
    elif len(header) == len(last) - 1 and header[0] and is_name(last[0]):
        return None  # The header lacks either its first cell or its last.

    names = {word.casefold() for word in words if is_name(word)}
    if any(map(looks_numeric, words)) or len(names) < (1 if _HEADING.fullmatch(heading) else 2):
        return None
    sides = {name.casefold() for name in header}
    if names_winner(heading) or all(_is_outcome(name) or name in sides for name in names):
        return None
    body = [Line(line.number, rest) for line, (rest, _) in zip(lines[top:], rows, strict=True)]
    return LastColumn(head + body, heading, words)


def _is_outcome(word: str) -> bool:
    return any(pattern.fullmatch(word) for pattern in (_OUTCOME, TIE, OTHER_TIE))
