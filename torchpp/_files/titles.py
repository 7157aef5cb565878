"""Find the lines above a table that are not part of it.

Dropping a row of payoffs would solve another game, so a line is a title only if what follows shows that it
cannot be a row: a header, or rows of another kind.
"""

from collections.abc import Sequence

from torchpp._files.cells import is_name, looks_numeric
from torchpp._files.delimiters import SPACES, split, split_first
from torchpp._files.display import counted, quoted
from torchpp._files.errors import InputError
from torchpp._files.source import Source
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
    lacks_row_labels = looks_numeric(head[most][0]) and not is_name(last[0])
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


def count_legend(lines: Sequence[Line], delimiter: str) -> int:
    """How many lines of prose come first. They may hold numbers, so this is good only for advice."""
    last = [cell.text for cell in split(lines[-1].text, delimiter)]
    for count, line in enumerate(lines[:MOST_TITLES]):
        cells = [cell.text for cell in split(line.text, delimiter)]
        has_fewer_numbers = sum(map(looks_numeric, cells)) < sum(map(looks_numeric, last))
        is_unlike = (
            len(cells) != len(last) or not cells[-1] or (delimiter == SPACES and any(map(is_name, cells[1:])))
        )
        if _is_header(cells, last) or not (any(map(is_name, cells)) and has_fewer_numbers and is_unlike):
            return count
    return 0


def note_skipped(source: Source, lines: Sequence[Line], where: str) -> None:
    if lines:
        source.notes.append(f"Skipped {counted(len(lines), 'line')} {where}: {quoted(lines[0].text)}.")


def check_comments(source: Source, comments: Sequence[Line], delimiter: str, width: int, top: Line) -> None:
    """A row that starts with "#1 seed" or "#N/A" must not vanish as a comment."""
    for number, text in comments:
        spaced = text.lstrip().lstrip("#")[:1] in ("", " ")
        if not spaced and len(split(text, delimiter)) == width:
            cell = quoted(split_first(text, delimiter)[0].text)
            advice = 'Put a label in quotes, start a comment with "# ", or write a number.'
            raise InputError(source, f"{cell} may start a row or a comment. {advice}", number, 1)
    note_skipped(source, [line for line in comments if line.number > top.number], "starting with #")
