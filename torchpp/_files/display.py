"""Text and numbers from a file, made fit to show."""

from collections.abc import Callable, Sequence

SMALLEST_SHOWN = 5e-7
"""A smaller probability would be printed as 0.000000."""


def printable(text: str, can_show: Callable[[str], bool] = lambda _: True) -> str:
    """`text` with control, invisible and direction-changing characters spelled out, as in \\x1b."""
    return "".join(c if c.isprintable() and can_show(c) else ascii(c)[1:-1] for c in text)


def shortened(text: str, limit: int = 40) -> str:
    """Cut from the middle, because long names tend to differ at their ends."""
    keep = (limit - 3) // 2
    return text if len(text) <= limit else f"{text[:keep]}...{text[-keep:]}"


def quoted(text: str) -> str:
    return f'"{printable(shortened(text))}"'


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join([*map(quoted, names[:most]), *["..."] * (len(names) > most)])


def amount(total: float) -> float:
    """A sum of weights, with no more digits than a reader wants."""
    return int(total) if total == int(total) < 1e15 else float(f"{total:.6g}")


def counted(count: float, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
