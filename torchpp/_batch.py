"""Arithmetic on batches of vectors `(batch, d)`. A number for each element has shape `(batch, 1)`."""

from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")
_SAFE_NORMS = {torch.float32: 1e-12, torch.float64: 1e-140}
"""Above these, the squares that vanish are far below the rounding of the sum."""


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def norm(a: Tensor) -> Tensor:
    """The 2-norm, also where the squares would overflow or vanish."""
    if a.dtype in _SAFE_NORMS and _is_plain(a):
        if a.is_cpu:
            # Reading a number waits for no device here, and is quicker than scaling.
            plain = torch.linalg.vector_norm(a, dim=-1, keepdim=True)
            least, most = (float(plain),) * 2 if plain.numel() == 1 else map(float, plain.aminmax())
            if least > _SAFE_NORMS[a.dtype] and most < torch.inf:
                return plain
        if a.dtype != (wide := widest_dtype(a.device)) == torch.float64:
            return torch.linalg.vector_norm(a, dim=-1, keepdim=True, dtype=wide).float()
    size = a.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(a.dtype).tiny)
    return torch.linalg.vector_norm(a / size, dim=-1, keepdim=True) * size


def _is_plain(a: Tensor) -> bool:
    """Whether `a` has values, and nothing traces or differentiates them."""
    traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    return not (traced or a.requires_grad) and a.numel() > 0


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
    if mask.is_cpu and (count := int(mask.count_nonzero())) in (mask.numel(), 0):
        return if_true if count else if_false
    return choose(mask, if_true, if_false)


def choose(mask: Tensor, if_true: Record, if_false: Record) -> Record:
    """`torch.where` on tensors of two dimensions, or on named tuples of them."""
    return _map_tensors(lambda a, b: torch.where(mask, a, b), if_true, if_false)
