"""NumPy's .npy files."""

import math
import os
import warnings
from pathlib import Path
from tokenize import TokenError
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from torchpp._files.errors import InputError
from torchpp._files.table import Array, Table


def read_npy_table(path: Path) -> Table:
    payoffs = read_npy(path)
    if payoffs.ndim not in (2, 3):
        raise InputError(path, f"the array has shape {payoffs.shape}. Save it as (n, m) or (batch, n, m).")
    return Table(payoffs)


def read_npy(path: Path) -> Array:
    """A non-empty array of finite real numbers, as float64."""
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Old headers and overflowing casts warn; both are checked here.
        _check_header(path, file)
        file.seek(0)
        stored = npy_format.read_array(file, allow_pickle=False)
        array = np.asarray(stored, dtype=np.float64, order="C")
    finite = np.isfinite(array)
    if not finite.all():
        index = np.unravel_index(finite.argmin(), array.shape)
        entry = f"entry {[int(i) for i in index]} is {array[index]}"
        raise InputError(path, f"{entry}. Replace it with a finite number.")
    return array


def _check_header(path: Path, file: BinaryIO) -> None:
    """Refuse before any memory is set aside for what the header claims."""
    try:
        old = npy_format.read_magic(file) == (1, 0)
        shape, _, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(
            file
        )
    except (ValueError, TypeError, SyntaxError, TokenError, RecursionError):
        raise InputError(
            path, "this is not a .npy file, or it is damaged. Save it with numpy.save."
        ) from None
    if dtype.kind not in "biuf":
        kind = {"O": "pickled objects, which are never loaded", "c": "complex numbers"}.get(dtype.kind, dtype)
        raise InputError(path, f"the array holds {kind}. Save an array of real numbers.")
    if min(shape, default=1) < 1:
        raise InputError(path, f"the array is empty: its shape is {shape}.")
    expected, found = math.prod(shape) * dtype.itemsize, os.fstat(file.fileno()).st_size - file.tell()
    if found != expected:
        sizes = f"shape {shape} takes {expected} bytes, but it holds {found}"
        raise InputError(path, f"the file is damaged: {sizes}. Save one array with numpy.save.")
