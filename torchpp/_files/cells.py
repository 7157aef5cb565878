"""What one cell holds: a number, a name, or something meant as a number that is not one."""

import math
import re
from typing import NamedTuple

from torchpp._files.display import quoted

_NUMBER = re.compile(r"[-+−]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?")
# Also percentages, fractions, money, grouped digits, decimal commas and dashes for minus signs.
_NUMERIC = re.compile(r"[-+−–—$€£'(\s]*[.,]?\d[\d.,/'’_\s]*(?:[eEdD][-+−]?\d+)?[-%$€£)\s]*")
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


def to_number(text: str) -> float:
    """The cell's finite value. Otherwise a ValueError says what is wrong and what to do."""
    if is_number(text):  # float() alone would take "1_0" and "nan".
        value = float(text.replace("−", "-"))
        if math.isfinite(value):
            return value
        raise ValueError(f"{quoted(text)} is too large for float64. Rescale the numbers.")
    if not text:
        raise ValueError("the cell is empty. Fill it in.")
    if _NO_VALUE.fullmatch(text):
        raise ValueError(f"{quoted(text)} is not a finite number. Replace it with one.")
    if looks_numeric(text):
        advice = "Write it like -1234.5: a decimal point, and no grouping, fraction or unit."
        kind = "has a decimal comma or grouped digits" if "," in text else "is not a plain number"
        raise ValueError(f"{quoted(text)} {kind}. {advice}")
    raise ValueError(f"{quoted(text)} is not a number. Correct it.")
