"""Some rows of a matrix in a .npy file, read without touching the others."""

import os
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from torchpp._files.arrays import finite
from torchpp._files.errors import InputError
from torchpp._files.limits import check_shape
from torchpp._files.npy import read_header
from torchpp._files.source import Source

_STRIP = 2**18


def matrix_shape(source: Source) -> tuple[int, int]:
    shape = _layout(source)[0]
    return shape[0], shape[1]


def read_rows(source: Source, rows: slice, dtype: DTypeLike) -> NDArray[Any]:
    """They are checked and converted a strip at a time, so that only the result takes memory."""
    (n, m), by_columns, stored, origin = _layout(source)
    finite(source, np.empty(0, stored))
    result = np.empty((rows.stop - rows.start, m), dtype, order="F" if by_columns else "C")
    with source.open() as file, np.errstate(over="ignore"):

        def read(first: int, count: int) -> NDArray[Any]:
            file.seek(origin + first * stored.itemsize)
            return np.frombuffer(file.read(count * stored.itemsize), stored)

        flat = result.reshape(-1, order="A")
        runs = [j * n + rows.start for j in range(m)] if by_columns else [rows.start * m]
        length = flat.size // len(runs)
        for number, first in enumerate(runs):
            for done in range(0, length, _STRIP):
                given = read(first + done, min(_STRIP, length - done))
                strip = flat[number * length + done :][: len(given)]
                strip[:] = given
                if not (good := np.isfinite(strip)).all():
                    at = int(good.argmin())
                    cell = np.unravel_index(first + done + at, (n, m), order="F" if by_columns else "C")
                    problem = f"entry {[int(i) for i in cell]} is {given[at]}"
                    raise InputError(
                        source, f"{problem}. Replace it with a number that is finite in {strip.dtype}."
                    )
    return result


def _layout(source: Source) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    with source.open() as file:
        if file.read(6) != b"\x93NUMPY":
            raise InputError(
                source, "only a .npy file can be split by rows. Save the matrix with numpy.save."
            )
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        shape, by_columns, dtype = read_header(source, file, size)
        if len(shape) != 2:
            raise InputError(
                source, f"only one matrix (n, m) can be split by rows, not an array of shape {shape}."
            )
        # The limit on dense entries is for one process.
        check_shape(source, shape, sparse=True)
        return shape, by_columns, dtype, file.tell()
