"""Checks that every stored array goes through, whatever its format."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpp._files.display import listed, quoted
from torchpp._files.errors import InputError
from torchpp._files.limits import check_shape
from torchpp._files.source import Source
from torchpp._files.table import Array, Entries


def finite(
    source: Source, stored: NDArray[Any], cells: Sequence[NDArray[Any]] = (), *, is_payoffs: bool = True
) -> Array:
    """`stored` as float64, with NaN filled in if asked. `cells` says where a sparse matrix's values are."""
    if stored.dtype.kind not in "biuf":
        kind = "complex numbers" if stored.dtype.kind == "c" else stored.dtype
        raise InputError(source, f"the array holds {kind}. Save an array of real numbers.")
    with np.errstate(all="ignore"):  # A cast that overflows is refused below.
        array = np.asarray(stored, dtype=np.float64, order="C")
    if source.options.missing is not None:
        array = fill_missing(source, array)
    good = np.isfinite(array)
    if not good.all():
        index = np.unravel_index(good.argmin(), array.shape)
        place = [int(i) for i in ([side[index] for side in cells] or index)]
        other = ", or pass --missing VALUE" if is_payoffs and np.isnan(array[index]) else ""
        raise InputError(source, f"entry {place} is {array[index]}. Replace it with a finite number{other}.")
    return array


def fill_missing(source: Source, array: Array) -> Array:
    value, holes = source.options.missing, np.isnan(array)
    if value is None or not holes.any():
        return array
    source.notes.append(f"Filled {holes.sum()} of {array.size} cells with {float(value):g}.")
    return np.where(holes, float(value), array)


def entries(
    source: Source, shape: Sequence[int], rows: NDArray[Any], columns: NDArray[Any], values: NDArray[Any]
) -> Entries:
    check_shape(source, shape, sparse=True)
    if not (values.ndim == 1 and rows.shape == columns.shape == values.shape):
        raise InputError(source, "the sparse matrix is damaged: its indices do not match its values.")
    for indices, size in zip((rows, columns), shape, strict=True):
        if indices.dtype.kind not in "iu" or ((indices < 0) | (indices >= size)).any():
            raise InputError(source, f"the sparse matrix is damaged: an index is outside {tuple(shape)}.")
    values = finite(source, values, (rows, columns))
    return Entries((shape[0], shape[1]), rows.astype(np.int64), columns.astype(np.int64), values)


def choose(source: Source, names: Sequence[str], noun: str) -> str:
    """The sheet or array that --key names, or the only one."""
    key = source.options.key
    if not names:
        raise InputError(source, f"the file holds no {noun} with payoffs.")
    if key is None and len(names) > 1:
        raise InputError(source, f"the file holds the {noun}s {listed(names)}. Choose one with --key NAME.")
    if key is not None and key not in names:
        raise InputError(source, f"there is no {noun} {quoted(key)}. The file holds {listed(names)}.")
    return names[0] if key is None else key
