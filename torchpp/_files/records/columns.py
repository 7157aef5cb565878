"""Records held by column, so that each distinct cell is looked at once."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchpp._files.errors import InputError
from torchpp._files.source import Source
from torchpp._files.table import Array

Codes = NDArray[np.integer[Any]]


class Column(NamedTuple):
    name: str
    texts: Sequence[str]
    codes: Codes
    """For each record, the place of its cell in `texts`."""
    numbers: Array | None = None
    """In place of both, where the cells are finite numbers that a library has parsed."""

    @classmethod
    def of_numbers(cls, name: str, numbers: NDArray[Any]) -> "Column | None":
        if not np.isfinite(numbers).all():
            return None
        return cls(name, (), np.empty(0, np.int32), numbers.astype(np.float64))


@dataclass(frozen=True)
class Records:
    source: Source
    columns: Sequence[Column]
    place: Callable[[int], str]
    """Where a record is, such as "line 7"."""
    delimiter: str = ","

    def error(self, row: int, column: Column, problem: str) -> InputError:
        return InputError(f"{self.source}, {self.place(row)}", problem, column=column.name)


def numbering() -> defaultdict[Any, int]:
    """Gives each new key the next number."""
    numbers: defaultdict[Any, int] = defaultdict()
    numbers.default_factory = numbers.__len__
    return numbers


def spelled(values: Iterable[object]) -> list[str]:
    """Null and NaN are empty."""
    return ["" if value is None or value != value else str(value) for value in values]


def column_of(name: str, cells: Sequence[object]) -> Column:
    numbers = numbering()
    codes = np.fromiter(map(numbers.__getitem__, cells), np.intp, len(cells))
    return Column(name, spelled(numbers), codes)
