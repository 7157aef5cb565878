"""Checks of arguments, each failing with one line that names the cause."""

import operator
from collections.abc import Sequence
from typing import Any, SupportsIndex

import numpy as np
import torch
from torch import Tensor

Shape = int | Sequence[int]


def first_index(bad: Tensor) -> str:
    """Where `bad` is first true, as words to append to a message."""
    index = bad.nonzero()[0].tolist()
    return f" at index {index[0] if len(index) == 1 else tuple(index)}" if index else ""


def refuse(bad: Tensor, cause: str) -> None:
    """Raise if `bad` is true anywhere."""
    if not bad.is_meta and bad.any():
        raise ValueError(f"{cause}{first_index(bad)}.")


def as_size(size: Any, what: str) -> int:
    if isinstance(size, bool) or not isinstance(size, SupportsIndex) or operator.index(size) < 1:
        raise ValueError(f"{what} must be a positive integer, not {size!r}.")
    return operator.index(size)


def as_shape(shape: Shape, owner: str) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else [shape]
    return tuple(as_size(size, f"{owner}: each size in shape") for size in sizes)


def as_tensor(data: object, what: str) -> Tensor:
    """A tensor as it is, or a copy of an array, a nested list or a number."""
    if isinstance(data, Tensor):
        return data
    try:
        array = np.asarray(data)
        if array.dtype.kind not in "biufc" or array.dtype == np.longdouble:
            array = array.astype(np.float64)
        # The copy makes reversed, read-only and foreign-endian arrays acceptable to torch.
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (ValueError, TypeError, RuntimeError) as error:
        cause = str(error)
        if "requires grad" in cause or "Tensor.cpu()" in cause:
            cause = "a list of tensors would leave the device and lose the gradients. Use torch.stack."
        raise ValueError(f"{what} must be numbers, in rows of equal length: {cause}") from None


def as_real_tensor(value: Any, what: str) -> Tensor:
    """A floating-point tensor as it is; any other real numbers in float64."""
    if value is None or isinstance(value, str) or hasattr(value, "tocsr"):
        raise ValueError(f"{what} must be a number, a list or a dense tensor, not {type(value).__name__}.")
    tensor = as_tensor(value, what)
    if tensor.is_complex() or tensor.layout != torch.strided:
        raise ValueError(f"{what} must be real and dense, not {tensor.dtype} with layout {tensor.layout}.")
    return tensor if tensor is value and tensor.is_floating_point() else tensor.double()


def is_sparse(value: object) -> bool:
    return hasattr(value, "tocoo") or (isinstance(value, Tensor) and value.layout != torch.strided)


def from_scipy(matrix: Any) -> Tensor:
    cells = matrix.tocoo()
    indices = torch.stack([torch.tensor(cells.row), torch.tensor(cells.col)])
    return torch.sparse_coo_tensor(indices, torch.tensor(cells.data), cells.shape, check_invariants=True)


def finite_cells(matrix: Tensor, what: str) -> Tensor:
    """A sparse matrix in coalesced COO form, with no graph."""
    cells = matrix.detach().to_sparse_coo().coalesce()
    entries = as_real_tensor(cells.values(), what)
    if not (finite := entries.isfinite()).all():
        raise ValueError(
            f"{what} is not finite at index {tuple(cells.indices()[:, ~finite][:, 0].tolist())}."
        )
    return cells.to(entries.dtype)


def broadcast(what: str, shapes: dict[str, Sequence[int]]) -> torch.Size:
    """The common shape of the named shapes."""
    distinct = {tuple(shape) for shape in shapes.values() if shape}
    if len(distinct) <= 1:
        return torch.Size(*distinct)
    try:
        return torch.broadcast_shapes(*distinct)
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"{what} do not broadcast: {listed}.") from None


def check_output(output: object, z: Tensor, source: str) -> Tensor:
    """What a user's function returned, if it is like z. A copy, since the function may reuse the memory."""
    if not isinstance(output, Tensor):
        raise TypeError(f"{source} returned {type(output).__name__}, but must return a tensor.")
    if output.shape != z.shape:
        raise ValueError(
            f"{source} returned shape {tuple(output.shape)} for a point of shape {tuple(z.shape)}. "
            "The two must match; for a batch, pass an anchor with the batch's shape."
        )
    if output.dtype != z.dtype or output.device != z.device:
        raise TypeError(
            f"{source} returned {output.dtype} on {output.device} for a point of {z.dtype} on {z.device}. "
            "The two must match; a solve takes them from the problem's tensors, or else from the anchor."
        )
    return output.clone()
