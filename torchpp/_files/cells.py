"""What one cell holds: a number, a name, or something meant as a number that is not one."""

import math
import re
from decimal import Decimal
from typing import NamedTuple

from torchpp._files.display import quoted

_NUMBER = re.compile(r"[-+−]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?")
_PERCENTAGE = re.compile(rf"({_NUMBER.pattern})\s?%")
_FRACTION = re.compile(r"([-+]?[0-9]{1,300}) ?[/⁄] ?([0-9]{1,300})")
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{group}'’\s][0-9]{{3}})+(?![0-9])")
    for decimal, group in (("point", ","), ("comma", "."))
}
_MISSING = re.compile(r"[-+−]?nan|#?n/?a|n\.a\.|<na>|null|none|missing|[-−–—?.]*", re.IGNORECASE)
# Also percentages, fractions, money, grouped digits, decimal commas and dashes for minus signs.
_NUMERIC = re.compile(r"[-+−–—$€£'(\s]*+[.,]?\d[\d.,/⁄'’_\s]*+(?:[eEdD][-+−]?\d+)?[-%$€£)\s]*")
_NO_VALUE = re.compile(
    r"[-+−]?(?:nan|inf|infinity|∞)|n/?a|n\.a\.|<na>|null|none|missing|#(?:n/a|\S+[!?])|[-−–—?.*#]*",
    re.IGNORECASE,
)


class Cell(NamedTuple):
    text: str
    in_quotes: bool = False


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def looks_numeric(text: str) -> bool:
    """Whether this is a number in some notation, be it one that is not read."""
    return _NUMERIC.fullmatch(text) is not None


def is_name(text: str) -> bool:
    """Whether this can only be a label: it is no number, nor a stand-in for a missing one."""
    return not looks_numeric(text) and _NO_VALUE.fullmatch(text) is None


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def to_number(text: str, decimal: str | None = None, *, may_be_missing: bool = False) -> float:
    """The cell's finite value, or NaN for one that may be missing. Otherwise a ValueError says what to do.

    Digits may be grouped only once `decimal` says which mark is the decimal one.
    """
    value = _value(_with_point(text.replace("−", "-"), decimal))
    if value is not None:
        if math.isfinite(value):
            return value
        raise ValueError(f"{quoted(text)} is too large for float64. Rescale the numbers.")
    if may_be_missing and is_missing(text):
        return math.nan
    if not text:
        raise ValueError("the cell is empty. Fill it in.")
    if _NO_VALUE.fullmatch(text):
        raise ValueError(f"{quoted(text)} is not a finite number. Replace it with one.")
    if not looks_numeric(text):
        raise ValueError(f"{quoted(text)} is not a number. Correct it.")
    if decimal is not None and any(mark in text for mark in ",."):
        raise ValueError(f"{quoted(text)} is not a number with a decimal {decimal}. Correct it.")
    kind = "has a decimal comma or grouped digits" if "," in text else "is not a plain number"
    raise ValueError(f"{quoted(text)} {kind}. Write it like -1234.5.")


def _with_point(text: str, decimal: str | None) -> str:
    if decimal is None:
        return text
    if grouped := _GROUPED[decimal].match(text):
        text = re.sub(r"[^-0-9]", "", grouped[0]) + text[grouped.end() :]
    # Swapped, so that a stray point becomes a comma and is refused.
    return text.translate({ord(","): ".", ord("."): ","}) if decimal == "comma" else text


def _value(text: str) -> float | None:
    if is_number(text):  # float() alone would take "1_0" and "nan".
        return float(text)
    if match := _PERCENTAGE.fullmatch(text):
        # Through decimal, 7.3% is the same float as 0.073.
        return float(Decimal(repr(float(match[1]))).scaleb(-2))
    if (match := _FRACTION.fullmatch(text)) and int(match[2]):
        return int(match[1]) / int(match[2])
    return None
