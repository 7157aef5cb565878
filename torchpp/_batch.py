"""Arithmetic on batches of vectors `(batch, d)`. A number for each element has shape `(batch, 1)`."""

from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def norm(a: Tensor) -> Tensor:
    """The 2-norm, also where the squares would overflow or vanish."""
    size = a.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(a.dtype).tiny)
    return torch.linalg.vector_norm(a / size, dim=-1, keepdim=True) * size


def length(a: Tensor) -> Tensor:
    """`norm` in one kernel, for sizes between about 1e-150 and 1e150."""
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True) if a.dtype == torch.float64 else norm(a)


def largest(a: Tensor) -> Tensor:
    return a.amax(-1, keepdim=True)


def smallest(a: Tensor) -> Tensor:
    return a.amin(-1, keepdim=True)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix @ vector for each element."""
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def widen(a: Tensor) -> Tensor:
    return a.to(widest_dtype(a.device))


def _map_tensors(function: Any, record: Any, *others: Any) -> Any:
    if isinstance(record, Tensor):
        return function(record, *others)
    if isinstance(record, tuple) and hasattr(record, "_fields"):
        return type(record)(
            *(_map_tensors(function, *fields) for fields in zip(record, *others, strict=True))
        )
    return record


def take(record: Record, index: Tensor) -> Record:
    """Some batch elements of a tensor, or of a named tuple of them."""
    return _map_tensors(lambda field: field[index], record)


def put(record: Record, index: Tensor, part: Record) -> Record:
    """A copy of `record` with the elements at `index` taken from `part`."""
    return _map_tensors(lambda field, new: field.index_copy(0, index, new), record, part)


def pick(mask: Tensor, if_true: Record, if_false: Record) -> Record:
    """`choose`. Flags that are already on the host are read, which waits for no device."""
    if mask.is_cpu and mask.numel() == 1:
        return if_true if mask else if_false
    return if_true if mask.is_cpu and mask.all() else choose(mask, if_true, if_false)


def choose(mask: Tensor, if_true: Record, if_false: Record) -> Record:
    """`torch.where` on tensors of two dimensions, or on named tuples of them."""
    return _map_tensors(lambda a, b: torch.where(mask, a, b), if_true, if_false)
