"""Ranked ballots in PrefLib's formats, as the margin game. Its equilibrium is the maximal lottery."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchpp._files.display import counted, quoted
from torchpp._files.errors import InputError
from torchpp._files.limits import MOST_ALTERNATIVES
from torchpp._files.records.tally import note_lookalikes
from torchpp._files.source import Source
from torchpp._files.table import Array, FileTable
from torchpp._files.text import Line, numbered_lines, read_text

KINDS = ("soc", "soi", "toc", "toi")
_FIELD = re.compile(r"#\s*([a-z\s]+?)\s*([0-9]{1,9})?\s*:(.*)", re.IGNORECASE)
_ID = r"\s*[0-9]{1,9}\s*"
_GROUP = rf"(?:{_ID}|\s*\{{(?:{_ID}(?:[,;]{_ID})*+|\s*)\}}\s*)"
_BALLOT = re.compile(rf"([0-9]{{1,15}})\s*[:,;]({_GROUP}(?:[,;]{_GROUP})*+|\s*)")
_HEADER = re.compile(rb"#\s*(?:alternative name\s*\d+\s*:|data type\s*:\s*(?:[st]o[ci]|cat)\b)")
_BARE_BALLOT = re.compile(rb"\d+: +\{?\d+(?:\}?, ?\{?\d+)*+\}?")
_PARTS = re.compile(r"\{[^}]*\}|[0-9]+")
_NUMBER = re.compile(r"[0-9]+")
_OLD_NAME = re.compile(r"([0-9]{1,9})\s*,(.*)")
_OLD_TOTALS = re.compile(r"[0-9]{1,15}\s*,\s*([0-9]{1,15})\s*,\s*([0-9]{1,15})")


class _Election(NamedTuple):
    names: dict[int, str]
    fields: dict[str, Line]
    """The header's values, by their names in lower case."""
    ballots: list[Line]


class _Ballot(NamedTuple):
    line: int
    voters: int
    alternatives: list[int]
    ranks: Sequence[int]


def opens_with_ballots(start: bytes) -> bool:
    """Whether a file begins with PrefLib's header, or with ballots alone. `start` is in lower case."""
    lines = [kept for line in start.splitlines() if (kept := line.strip())]
    rows = [line for line in lines if not line.startswith(b"#")]
    if any(map(_HEADER.match, lines)):
        return not rows or re.match(rb"\d+\s*(?::|$)", rows[0]) is not None
    return any(b"," in row for row in rows) and all(
        map(_BARE_BALLOT.fullmatch, rows[: max(1, len(rows) - 1)])
    )


def read_preflib(source: Source) -> FileTable:
    # A spreadsheet pads lines with empty cells.
    stripped = (Line(n, text.strip().rstrip(",;\t ")) for n, text in numbered_lines(read_text(source)))
    lines = [line for line in stripped if line.text]
    is_old = bool(lines) and re.fullmatch(_ID, lines[0].text)
    election = _old_election(source, lines) if is_old else _election(source, lines)
    kind = election.fields.get("data type", Line(0, "toi"))
    if kind.text.lower() not in KINDS:
        problem = f"PrefLib data of type {quoted(kind.text)} is not read. Use {', '.join(KINDS)}."
        raise InputError(source, problem, kind.number)
    ballots = list(_ballots(source, election.ballots))
    voters = sum(ballot.voters for ballot in ballots)
    if not voters:
        raise InputError(source, 'there is no ballot. Write each like "5: 2,1,3".')
    names = election.names or {i: str(i) for ballot in ballots for i in ballot.alternatives}
    if not 0 < len(names) <= MOST_ALTERNATIVES:
        raise InputError(source, f"there are {len(names):,} alternatives, not 1 to {MOST_ALTERNATIVES:,}.")
    _check_totals(source, election, {"voters": voters, "unique orders": len(ballots)})
    for ballot in ballots:
        _check_ballot(source, ballot, names, kind.text.lower())

    labels = _labels(names)
    source.notes.append(f"Margins from {counted(voters, 'ranked ballot')}: (for - against) / ballots.")
    if partial := sum(ballot.voters for ballot in ballots if len(ballot.alternatives) < len(names)):
        source.notes.append(
            f"Left unranked alternatives uncompared on {counted(partial, 'ballot')}. "
            "To put them last, tie them at the end, as a .toc file does."
        )
    note_lookalikes(source, labels)
    return FileTable(_margins(ballots, sorted(names)) / voters, labels, labels)


def _election(source: Source, lines: Sequence[Line]) -> _Election:
    election = _Election({}, {}, [line for line in lines if not line.text.startswith("#")])
    for number, text in lines:
        if match := _FIELD.match(text):
            field, value = " ".join(match[1].lower().split()), match[3].strip()
            if field == "alternative name" and match[2]:
                _add_name(source, election, int(match[2]), Line(number, value))
            else:
                election.fields[field] = Line(number, value)
    return election


def _old_election(source: Source, lines: Sequence[Line]) -> _Election:
    """The number of alternatives, a line for each, and a line of totals."""
    count = int(lines[0].text)
    if len(lines) < count + 2 or not (totals := _OLD_TOTALS.fullmatch(lines[count + 1].text)):
        problem = f"{counted(count, 'name')} and then a line of three totals must follow."
        raise InputError(source, problem, lines[0].number)
    at = lines[count + 1].number
    fields = {"number voters": Line(at, totals[1]), "number unique orders": Line(at, totals[2])}
    election = _Election({}, fields, list(lines[count + 2 :]))
    for number, text in lines[1 : count + 1]:
        if not (match := _OLD_NAME.fullmatch(text)):
            raise InputError(source, f'{quoted(text)} is no alternative. Write it like "1,Name".', number)
        _add_name(source, election, int(match[1]), Line(number, match[2].strip()))
    return election


def _add_name(source: Source, election: _Election, alternative: int, name: Line) -> None:
    if alternative in election.names:
        raise InputError(source, f"alternative {alternative} is named twice. Remove one.", name.number)
    election.names[alternative] = name.text or str(alternative)


def _ballots(source: Source, lines: Sequence[Line]) -> Iterator[_Ballot]:
    # Beside "5: 2,1,3", the line "2,1,3" has lost its count.
    has_colons = any(":" in line.text for line in lines)
    for number, text in lines:
        if not (match := _BALLOT.fullmatch(text)) or has_colons != (":" in text):
            raise InputError(source, f'{quoted(text)} is no ballot. Write it like "5: 2,{{1,3}},4".', number)
        alternatives = list(map(int, _NUMBER.findall(match[2])))
        ranks: Sequence[int] = range(len(alternatives))
        if "{" in text:
            ranks = [i for i, part in enumerate(_PARTS.findall(match[2])) for _ in _NUMBER.findall(part)]
        yield _Ballot(number, int(match[1]), alternatives, ranks)


def _check_totals(source: Source, election: _Election, found: dict[str, int]) -> None:
    """They show a file that was cut short."""
    if election.names:
        found = {**found, "alternatives": len(election.names)}
    for what, count in found.items():
        stated = election.fields.get(f"number {what}")
        if stated and stated.text and stated.text.lstrip("0") != str(count):
            problem = f"the header says {quoted(stated.text)} {what}, but the file has {count}."
            raise InputError(source, f"{problem} Get the whole file, or correct the header.", stated.number)


def _check_ballot(source: Source, ballot: _Ballot, names: dict[int, str], kind: str) -> None:
    ranked = set(ballot.alternatives)
    if not ranked <= names.keys():
        problem = f"alternative {min(ranked - names.keys())} is not in the header. Name it there."
    elif len(ranked) < len(ballot.alternatives):
        problem = "the ballot ranks an alternative twice. Remove one."
    elif kind.endswith("c") and len(ranked) < len(names):
        problem = f"the ballot leaves out an alternative, which type {kind} forbids. Add it."
    else:
        return
    raise InputError(source, problem, ballot.line)


def _labels(names: dict[int, str]) -> tuple[str, ...]:
    """In the order of their numbers, which also tell namesakes apart."""
    namesakes = defaultdict(list)
    for number, name in names.items():
        namesakes[name].append(number)
    return tuple(name if len(namesakes[name]) == 1 else f"{name} ({i})" for i, name in sorted(names.items()))


def _margins(ballots: Sequence[_Ballot], alternatives: Sequence[int]) -> Array:
    n = len(alternatives)
    by_length = defaultdict(list)
    for ballot in ballots:
        by_length[len(ballot.alternatives)].append(ballot)
    above = np.zeros(n * n)
    for length, group in by_length.items():
        places = np.searchsorted(alternatives, [ballot.alternatives for ballot in group])
        ranks = np.array([ballot.ranks for ballot in group])
        voters = np.array([[ballot.voters] for ballot in group], np.float64)
        for i in range(length - 1):
            cells = n * places[:, i, None] + places[:, i + 1 :]
            np.add.at(above, cells.ravel(), (voters * (ranks[:, i + 1 :] > ranks[:, i, None])).ravel())
    return above.reshape(n, n) - above.reshape(n, n).T
