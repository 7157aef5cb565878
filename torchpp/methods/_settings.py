"""Checks on the numbers and schedules that methods take."""

import math
from collections.abc import Callable
from numbers import Real

from torch import Tensor

Schedule = float | Callable[[int], float]
"""A constant, or a function of the step count k = 0, 1, 2, ..."""


def number(value: object, name: str, *, positive: bool = False, below: float = math.inf) -> float:
    """`value` as a float in [0, below), or in (0, below) if it must be positive."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
    result = float(value)
    if not 0 <= result < below or (positive and result == 0):
        lower = "greater than 0" if positive else "at least 0"
        upper = "finite" if below == math.inf else f"less than {below:g}"
        raise ValueError(f"{name} must be {lower} and {upper}, not {result:g}.")
    return result


def value_at(
    schedule: Schedule, k: int, name: str, *, positive: bool = False, below: float = math.inf
) -> float:
    if callable(schedule):
        return number(schedule(k), f"{name}({k})", positive=positive, below=below)
    return number(schedule, name, positive=positive, below=below)


def freeze_numbers(settings: object, *names: str) -> None:
    """Store checked numbers as floats: a tensor could change later, and reading it syncs with the host."""
    for name in names:
        value = getattr(settings, name)
        if not (value is None or callable(value)):
            object.__setattr__(settings, name, number(value, name))
