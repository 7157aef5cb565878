"""Records in JSON and JSON Lines."""

import json
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any

from torchpp._files.arrays import choose
from torchpp._files.display import counted, quoted
from torchpp._files.errors import InputError
from torchpp._files.records.columns import Records, column_of
from torchpp._files.records.roles import find_roles
from torchpp._files.records.tally import tally
from torchpp._files.source import Source
from torchpp._files.table import FileTable
from torchpp._files.text import numbered_lines, parse_json, read_text, without_fence

_SAMPLE = 1000
"""The records whose keys make the header."""
_FORMS = "Save match records as a list of objects, or one object to a line. Save payoffs as CSV."


def read_json(source: Source) -> FileTable:
    text = without_fence(read_text(source))
    lines = (each for each in numbered_lines(text) if each[1].strip())
    start = list(islice(lines, 2))
    if not start:
        raise InputError(source, f"the file is empty. {_FORMS}")
    if len(start) == 2 and _is_object(start[0][1]):
        _refuse_key(source)
        numbers: list[int] = []
        rows = _decoded(source, chain(start, lines), numbers)
        return _tally(source, rows, lambda row: f"line {numbers[row]}")
    source, records = _find_records(source, parse_json(source, text))
    return _tally(source, records, lambda row: f"record {row + 1}")


def _is_object(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict)
    except (ValueError, RecursionError):
        return False


def _decoded(source: Source, lines: Iterable[tuple[int, str]], numbers: list[int]) -> Iterator[Any]:
    """Also adds each record's line to `numbers`."""
    decode = json.JSONDecoder().raw_decode
    for number, text in lines:
        numbers.append(number)
        try:
            record, end = decode(text)
        except (ValueError, RecursionError):
            end = -1
        yield record if end == len(text) else parse_json(source, text, number)


def _refuse_key(source: Source) -> None:
    if source.options.key is not None:
        raise InputError(source, "--key does not apply to a file with one unnamed list. Remove it.")


def _find_records(source: Source, stored: Any) -> tuple[Source, Iterable[Any]]:
    """A list, such a list in an object, or a DataFrame as pandas writes it."""
    if not isinstance(stored, dict | list) or not stored:
        raise InputError(source, f"the JSON holds no records. {_FORMS}")
    if isinstance(stored, list):
        _refuse_key(source)
        return source, stored
    lists = [
        key for key, each in stored.items() if isinstance(each, list) and each and isinstance(each[0], dict)
    ]
    is_one_record = not any(isinstance(each, dict | list) for each in stored.values())
    if lists:
        key = choose(source, lists, "list")
        return source.part(f"list {quoted(key)}"), stored[key]
    _refuse_key(source)
    if is_one_record:
        return source, [stored]
    names, values = stored.get("columns"), list(stored.values())
    if isinstance(names, list) and isinstance(rows := stored.get("data"), list):
        for i, row in enumerate(rows):
            if not isinstance(row, list) or len(row) != len(names):
                problem = f"it does not have {counted(len(names), 'cell')}, one for each column."
                raise InputError(source.part(f"record {i + 1}"), problem)
        return source, (dict(zip(map(str, names), row, strict=True)) for row in rows)
    if all(isinstance(each, dict) for each in values):
        if all(key.isdigit() for key in stored):
            return source, values
        index = dict.fromkeys(chain.from_iterable(values))
        return source, ({name: column.get(i) for name, column in stored.items()} for i in index)
    if all(isinstance(each, list) and len(each) == len(values[0]) for each in values):
        return source, (dict(zip(stored, row, strict=True)) for row in zip(*values, strict=True))
    raise InputError(source, f"the JSON holds no records, or columns of unlike length. {_FORMS}")


def _tally(source: Source, rows: Iterable[Any], place: Callable[[int], str]) -> FileTable:
    rest = iter(rows)
    sample = list(islice(rest, _SAMPLE))
    header = list(dict.fromkeys(key for row in sample if isinstance(row, dict) for key in row))
    if not header:
        raise InputError(source, f"the JSON holds no records. {_FORMS}")
    roles = find_roles(source, header)
    cells: dict[str, list[Any]] = {header[i]: [] for i in roles.places}
    keepers = [(name, column.append) for name, column in cells.items()]
    for i, row in enumerate(chain(sample, rest)):
        if not isinstance(row, dict):
            raise InputError(source.part(place(i)), f"this is not an object. {_FORMS}")
        for name, keep in keepers:
            keep(row.get(name))
    for name, column in cells.items():
        # True would pass for 1.
        if odd := set(map(type, column)) & {dict, list, bool}:
            row = next(i for i, cell in enumerate(column) if type(cell) in odd)
            raise InputError(source.part(place(row)), "the value must be a string or a number.", column=name)
    return tally(Records(source, [column_of(*each) for each in cells.items()], place), roles)
