"""Which columns hold the competitors, the outcome and the weight: as the user says, or by their names."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchpp._files.cells import is_name
from torchpp._files.display import listed, quoted
from torchpp._files.errors import InputError
from torchpp._files.source import Source
from torchpp._files.table import FileTable

_STEMS = ("", "model", "player", "team", "agent", "item", "system", "option", "candidate", "policy")
_ENDINGS = (("a", "b"), ("1", "2"), ("left", "right"), ("home", "away"), ("white", "black"))
_SIDES = {
    (form.format(stem, first), form.format(stem, second)): (first, second)
    for stem in _STEMS
    for first, second in _ENDINGS
    for form in ("{0}{1}", "{1}{0}")
    if stem or first != "1"
}
_RANKED = (("winner", "loser"), ("winnername", "losername"), ("chosen", "rejected"))
_WINNERS = ("winner", "result", "outcome", "preferred", "preference", "choice", "vote")
_SCORES = ("score", "goals", "points", "winner")
_SHORT_SCORES = (("hs", "as"), ("fthg", "ftag"))
_TIES = {"tie", "tied", "istie", "draw", "isdraw"}
_WEIGHTS = ("count", "counts", "weight", "weights")
MENTIONS_OUTCOME = re.compile("|".join([*_WINNERS, *_SCORES, "chosen", "hs", "fthg"]), re.IGNORECASE)
"""A line without one of these words is no usual header."""
FLAGS = "--pairs A,B,WINNER or --pairs WINNER,LOSER, or --pairs A,B with --scores SA,SB"


class Roles(NamedTuple):
    """Places in the header. With no `outcome` the first side won; one is the winner, and two are scores."""

    sides: Sequence[int]
    outcome: Sequence[int]
    weight: Sequence[int]

    @property
    def places(self) -> list[int]:
        return [*self.sides, *self.outcome, *self.weight]

    @property
    def numeric(self) -> list[int]:
        return [*(self.outcome if len(self.outcome) == 2 else ()), *self.weight]


def names_winner(heading: str) -> bool:
    return bare(heading) in _WINNERS


def find_roles(source: Source, header: Sequence[str], line: int | None = None) -> Roles:
    """Also notes what it assumed."""
    options = source.options
    scores = _find(source, header, "--scores", options.scores, line)
    weight = _find(source, header, "--weights", options.weights and [options.weights], line)
    if options.pairs is not None:
        places = _find(source, header, "--pairs", options.pairs, line)
        roles = Roles(places[:2], places[2:] or scores, weight)
        if not roles.outcome:
            _check_ranked(source, [header[i] for i in places], line)
    elif usual := usual_roles(header, scores):
        roles = usual._replace(weight=weight or usual.weight)
    else:
        problem = f"the columns {listed(header)} do not show which are the competitors and the outcome."
        raise InputError(source, f"{problem} Pass {FLAGS}.", line)
    if len(set(roles.places)) < len(roles.places):
        raise InputError(source, "one column is named twice. Name a different one for each part.", line)
    if options.pairs is None or not roles.outcome:
        source.notes.append(f"Match records: {_described(roles, header)}.")
    for i, name in enumerate(header):
        if not roles.weight and bare(name) in _WEIGHTS and i not in roles.places:
            source.notes.append(
                f"Each row counts once. To count it by {quoted(name)}, pass --weights COLUMN."
            )
    return roles


def usual_roles(header: Sequence[str], scores: Sequence[int] = ()) -> Roles | None:
    """None unless the names allow exactly one reading."""
    keys = [bare(name) for name in header]
    places = {key: i for i, key in enumerate(keys)}

    def present(choices: Sequence[Sequence[str]]) -> list[list[int]]:
        return [[places[key] for key in each] for each in dict.fromkeys(choices) if places.keys() >= {*each}]

    sides, weights = present(list(_SIDES)), present([(key,) for key in _WEIGHTS])
    readings = []
    for first, second in sides:
        tags = (keys[first], keys[second]), _SIDES[keys[first], keys[second]]
        forms = [form for word in _SCORES for form in (f"{word}{{}}", f"{{}}{word}")]
        scored = [(form.format(a), form.format(b)) for form in forms for a, b in tags]
        scored += _SHORT_SCORES * (tags[1][0] == "home")
        outcomes = present([("winner",)]) or present(scored) or present([(key,) for key in _WINNERS])
        readings += [([first, second], outcome) for outcome in ([scores] if scores else outcomes)]
    if not (readings or scores or places.keys() & _TIES):
        readings = [(pair, []) for pair in present(_RANKED)]
    if len(readings) != 1 or len(weights) > 1:
        return None
    roles = Roles(*readings[0], weights[0] if weights else [])
    return roles if all(keys.count(keys[i]) == 1 for i in roles.places) else None


def table_or_records(
    source: Source,
    header: Sequence[str],
    first_row: Sequence[str],
    table: Callable[[], FileTable],
    records: Callable[[], FileTable],
) -> FileTable:
    """What can be read as a table is one, whatever its columns are called."""
    if source.options.asks_for_records:
        return records()
    roles = usual_roles(header)
    if roles is None or source.options.labels is not None:
        return table()
    # Words beyond the first column are no payoffs, which saves trying a long file twice.
    if any(0 < i < len(first_row) and is_name(first_row[i]) for i in roles.places):
        return records()
    noted = len(source.notes)
    try:
        found = table()
    except InputError:
        del source.notes[noted:]
        return records()
    source.notes.append(f"Read as payoffs. If the rows are matches, pass {FLAGS}.")
    return found


def bare(name: str) -> str:
    """Without letter case and the marks between words."""
    return re.sub(r"[\s_.-]", "", name).casefold()


def _find(
    source: Source, header: Sequence[str], flag: str, names: Sequence[str] | None, line: int | None
) -> list[int]:
    """Letter case counts only where it tells columns apart."""
    places = []
    for name in names or ():
        found = [i for i, each in enumerate(header) if each == name]
        found = found or [i for i, each in enumerate(header) if each.casefold() == name.casefold()]
        if len(found) != 1:
            problem = f"{len(found)} columns are" if found else "no column is"
            advice = f"Give {flag} names among {listed(header)}."
            raise InputError(source, f"{problem} called {quoted(name)}. {advice}", line)
        places += found
    return places


def _check_ranked(source: Source, names: Sequence[str], line: int | None) -> None:
    """With two names the first column wins every match, which a forgotten third must not bring about."""
    first, second = map(bare, names)
    if (first, second) in _SIDES or (second, first) in _SIDES or (second, first) in _RANKED:
        problem = f"{quoted(names[0])} would win every match against {quoted(names[1])}."
        raise InputError(source, f"{problem} Pass {FLAGS}.", line)


def _described(roles: Roles, header: Sequence[str]) -> str:
    first, second, *rest = (quoted(header[i]) for i in roles.places)
    if not roles.outcome:
        text = f"{first} beat {second}"
    elif len(roles.outcome) == 1:
        text = f"{first} against {second}, with the winner in {rest[0]}"
    else:
        text = f"{first} against {second}, won by the higher of {rest[0]} and {rest[1]}"
    return f"{text}, counted by {rest[-1]}" if roles.weight else text
