"""What a user can say about a file that could be read in more than one way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


class OptionError(ValueError):
    """A value that no file could make sense of."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """None leaves the choice to the reader. Messages name an option by its flag."""

    labels: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    missing: float | None = None
    key: str | None = None
    pairs: Sequence[str] | None = None
    scores: Sequence[str] | None = None
    weights: str | None = None

    def __post_init__(self) -> None:
        rows, missing = self.skip_rows, self.missing
        rules = {
            "labels": (self.labels in ("both", "rows", "columns", "none"), "both, rows, columns or none"),
            "decimal": (self.decimal in ("point", "comma"), "point or comma"),
            "encoding": (_is_encoding(self.encoding), "the name of a text encoding, such as cp1251"),
            "skip_rows": (_is_a(rows, Integral) and (rows or 0) >= 0, "a whole number, at least 0"),
            "missing": (_is_a(missing, Real) and math.isfinite(missing or 0), "a finite number"),
            "key": (isinstance(self.key, str), "the name of a sheet or an array"),
            "pairs": (
                _count_names(self.pairs) in (2, 3),
                "three different columns (both sides, then the winner) or two (winner, then loser)",
            ),
            "scores": (_count_names(self.scores) == 2, "two different columns, one for each side"),
            "weights": (_count_names([self.weights]) == 1, "the name of a column"),
        }
        for name in self.given:
            holds, expected = rules[name]
            if not holds:
                raise OptionError(f"{flag(name)} must be {expected}, not {getattr(self, name)!r}.")
        if self.scores is not None and len(self.pairs or ()) == 3:
            raise OptionError("--scores does not apply where --pairs names a winner. Remove one of them.")

    @property
    def columns(self) -> list[str]:
        """Those of match records that are named."""
        return [*(self.pairs or ()), *(self.scores or ()), *([self.weights] if self.weights else [])]

    @property
    def asks_for_records(self) -> bool:
        return bool(self.columns)

    @property
    def given(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]


def _is_a(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _is_encoding(name: str | None) -> bool:
    try:
        return isinstance(name, str) and bool("a".encode(name))
    except (LookupError, ValueError):
        return False


def _count_names(names: object) -> int:
    if not (isinstance(names, tuple | list) and all(isinstance(name, str) and name for name in names)):
        return 0
    return len(names) if len(names) == len(set(names)) else 0
