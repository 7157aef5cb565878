"""Sizes beyond which a file is refused before memory is set aside. docs/files.md lists them."""

import math
from collections.abc import Sequence

from torchpp._files.errors import InputError

MOST_ACTIONS = 10**7
MOST_ENTRIES = 2 * 10**9
MOST_SHEET_CELLS = 10**8
MOST_UNPACKED_BYTES = 2**34
MOST_GUNZIPPED_BYTES = 2**32
MOST_RECORDS = 10**9
MOST_ALTERNATIVES = 20_000


def check_shape(source: object, shape: Sequence[int], *, sparse: bool = False) -> None:
    """Refuse what is no game, or one too large to hold."""
    shape = tuple(shape)
    if min(shape, default=1) < 1:
        raise InputError(source, f"the array is empty: its shape is {shape}.")
    if len(shape) not in ((2,) if sparse else (2, 3)):
        advice = "Save it as (n, m) or, if it is dense, as (batch, n, m)."
        raise InputError(source, f"the array has shape {shape}. {advice}")
    if max(shape[-2:]) > MOST_ACTIONS:
        raise InputError(source, f"shape {shape} is over the limit of {MOST_ACTIONS:,} actions a player.")
    if not sparse and math.prod(shape) > MOST_ENTRIES:
        raise InputError(source, f"shape {shape} is over the limit of {MOST_ENTRIES:,} dense entries.")
