"""Find the lines above a table that are not part of it.

Dropping a row of payoffs would solve another game, so a line is a title only if what follows shows that it
cannot be a row: a header, or rows of another kind.
"""

from collections.abc import Sequence

from torchpp._files.cells import is_name, looks_numeric
from torchpp._files.delimiters import SPACES, split
from torchpp._files.text import Line

MOST_TITLES = 50


def count_titles(lines: Sequence[Line], delimiter: str) -> int:
    last = [cell.text for cell in split(lines[-1].text, delimiter)]
    width = len(last)
    head: list[list[str]] = []
    for line in lines[: MOST_TITLES + 1]:
        head.append([cell.text for cell in split(line.text, delimiter)])
        if not _may_be_title(head[-1], width, delimiter):
            break
    most = len(head) - 1
    for count in range(most, -1, -1):
        if _is_header(head[count], last):
            return count
    if most == 0 or width == 1:
        return 0
    if delimiter == SPACES:
        are_prose = all(is_name(cells[0]) and len(cells) not in (width, width - 1) for cells in head[:most])
    else:
        are_prose = all(not any(cells[1:]) for cells in head[:most])
    lacks_row_labels = looks_numeric(head[most][0]) and looks_numeric(last[0])
    stands_apart = lines[most].number > lines[most - 1].number + 1 and len(head[most - 1]) == 1
    return most if are_prose and (lacks_row_labels or stands_apart) else 0


def _may_be_title(cells: list[str], width: int, delimiter: str) -> bool:
    if not any(map(is_name, cells)):
        return False
    if len(cells) != width:
        return True
    return not all(map(looks_numeric, cells[1:])) if delimiter == SPACES else not cells[-1]


def _is_header(cells: list[str], last: list[str]) -> bool:
    """Whether these are column labels, on evidence that one bad cell in a row of payoffs cannot give."""
    if len(cells) not in (len(last), len(last) - 1) or len(cells) < 2 or not cells[-1]:
        return False
    lacks_corner = len(cells) < len(last)
    labels = cells if lacks_corner or (looks_numeric(last[0]) and cells[0]) else cells[1:]
    names = sum(map(is_name, labels))
    if not cells[0] or lacks_corner:
        if len(labels) > 1 and labels == [str(i) for i in range(len(labels))]:
            return True
        if lacks_corner:
            return names == len(labels) and (is_name(last[0]) or last[0].isdigit())
        return 2 * names > len(labels)
    return names > 1 and 2 * names > len(labels)
