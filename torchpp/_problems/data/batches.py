"""One batch of data: tensors or arrays, in any nest of tuples, lists, mappings and dataclasses."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Batch: TypeAlias = Any

_ODD = 0x2545F4914F6CDD1D
_STRIP = 2**16
"""The entries that are hashed at once."""


def map_batch(
    function: Callable[[Tensor], Any], batch: Batch, other: Callable[[Any], Any] = lambda value: value
) -> Batch:
    """The same nest, with `function` of each tensor or array of numbers, and `other` of the rest."""
    if isinstance(batch, Tensor):
        return function(batch)
    if isinstance(batch, np.ndarray) and batch.dtype.kind in "biuf":
        # Torch takes no read-only array, such as a slice of a memory-mapped file.
        return function(torch.from_numpy(np.require(batch, batch.dtype.newbyteorder("="), ["C", "W", "E"])))
    if isinstance(batch, tuple | list):
        parts = [map_batch(function, part, other) for part in batch]
        return type(batch)(*parts) if hasattr(batch, "_fields") else type(batch)(parts)
    if isinstance(batch, Mapping):
        entries = {key: map_batch(function, part, other) for key, part in batch.items()}
        if not hasattr(batch, "update"):
            return entries
        twin: Any = copy.copy(batch)
        twin.update(entries)
        return twin
    if is_dataclass(batch) and not isinstance(batch, type):
        twin = copy.copy(batch)
        for field in fields(batch):
            object.__setattr__(twin, field.name, map_batch(function, getattr(batch, field.name), other))
        return twin
    return other(batch)


def tensors_of(batch: Batch) -> list[Tensor]:
    tensors: list[Tensor] = []
    map_batch(tensors.append, batch)
    return tensors


def moved(batch: Batch, like: Tensor) -> Batch:
    """On the device of `like`, and with its dtype in place of any other floating-point one."""

    def move(tensor: Tensor) -> Tensor:
        dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.to(like.device, dtype, non_blocking=tensor.is_cpu and like.is_cuda)

    if not isinstance(batch, Tensor) and hasattr(batch, "to") and not tensors_of(batch):
        return batch.to(like.device)
    return map_batch(move, batch)


def size_of(batch: Batch) -> int:
    """The number of examples."""
    lengths = {len(tensor) for tensor in tensors_of(batch) if tensor.ndim}
    if len(lengths) > 1:
        raise ValueError(
            f"Cannot tell how many examples a batch of data has: its tensors have lengths {sorted(lengths)}. "
            "Put the examples along the first dimension of each, or yield an object with __len__ and to()."
        )
    if lengths:
        return lengths.pop()
    if hasattr(batch, "__len__") and not isinstance(batch, Tensor | tuple | Mapping | str):
        return len(batch)
    raise TypeError(
        f"data yielded a {type(batch).__name__} with no dimension for the examples. It must yield batches, "
        "as DataLoader(dataset, batch_size=256) does."
    )


def fingerprint(batch: Batch, like: Tensor) -> Tensor:
    """A sum of one int64 hash for each example, so that it depends neither on their order nor on batching."""
    hashes = like.new_zeros(size_of(batch), dtype=torch.int64)
    for tensor in tensors_of(batch):
        if tensor.ndim and tensor.numel() and tensor.layout == torch.strided and not tensor.is_complex():
            rows = tensor.detach().reshape(len(tensor), -1)
            places = _scrambled(torch.arange(1, rows.shape[1] + 1, device=rows.device)) | 1
            strips = rows.split(max(1, _STRIP // rows.shape[1]))
            hashes = _scrambled(hashes + torch.cat([(_bits(strip) * places).sum(1) for strip in strips]))
    return hashes.sum()


def _bits(tensor: Tensor) -> Tensor:
    if not tensor.is_floating_point():
        return tensor.long()
    if tensor.dtype == torch.float32:
        return tensor.view(torch.int32).long()
    # Two changes of sign would cancel in the top bit.
    bits = tensor.view(torch.int64)
    return bits ^ (bits >> 32)


def _scrambled(bits: Tensor) -> Tensor:
    bits = (bits ^ (bits >> 32)) * _ODD
    return (bits ^ (bits >> 29)) * _ODD
