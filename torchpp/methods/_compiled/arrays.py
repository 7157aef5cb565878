"""The user's tensors as plain arrays for the kernel, in as few PyTorch calls as can be."""

from collections.abc import Sequence
from typing import TypeGuard

import torch
from torch import Tensor

from torchpp._kernel.access import is_ordinary, is_readable
from torchpp._problems.inputs import broadcast_batches, read_point, tensors_in
from torchpp.methods._compiled.records import Certified, Start

_CPU = torch.device("cpu")

Packed = tuple[Tensor, int]
"""Numbers that the kernel can read, and the stride from one game's to the next's."""
Points = tuple[torch.Size, tuple[int, int], Sequence[Packed | None], bool]
"""The batch, the start's size, the points in the kernel's order, and whether the anchor requires grad."""


def _is_real(part: object) -> TypeGuard[Tensor]:
    return (
        isinstance(part, Tensor)
        and part.is_floating_point()
        and part.ndim > 0
        and part.layout == torch.strided
    )


def _is_pair(point: object) -> TypeGuard[Sequence[Tensor]]:
    return isinstance(point, tuple | list) and len(point) == 2 and _is_real(point[0]) and _is_real(point[1])


def _size_of_start(start: object, n: int, m: int) -> tuple[int, int]:
    """Strategies from before the game grew have fewer actions."""
    rows, columns = (start[0].shape[-1], start[1].shape[-1]) if _is_pair(start) else (n, m)
    return (rows, columns) if 0 < rows <= n and 0 < columns <= m else (n, m)


def _joined(point: object, name: str, n: int, m: int) -> Tensor | None:
    """`read_point`, with a shorter way for the usual forms. The kernel tests that the entries are finite."""
    if point is None:
        return None
    if _is_pair(point) and point[0].shape[-1] == n and point[1].shape == (*point[0].shape[:-1], m):
        return torch.cat(tuple(point), -1)
    if _is_real(point) and point.shape[-1] == n + m:
        return point
    return read_point(point, name, [(n,), (m,)])


def read_points(anchor: object, start: Start, shape: torch.Size, dtype: torch.dtype) -> Points | None:
    """For payoffs of this shape. None if the kernel cannot read them."""
    batch, n, m = shape[:-2], shape[-2], shape[-1]
    if anchor is None and start.point is None:
        return batch, (n, m), (None, None, None, None), False
    if not all(map(is_ordinary, tensors_in(anchor, *start))):
        return None
    size = _size_of_start(start.point, n, m)
    x0, first = _joined(anchor, "anchor", n, m), _joined(start.point, "start", *size)
    if any(z is not None and z.ndim > 1 and z.shape[:-1] != batch for z in (x0, first)):
        batch = broadcast_batches(payoffs=batch, anchor=x0, start=first)
    earlier = (start.anchor, start.witness) if size == (n, m) else (None, None)
    if first is not None and any(z is not None and z.shape != first.shape for z in earlier):
        return None
    typed = zip((x0, first, *earlier), (dtype, dtype, dtype, torch.float64), strict=True)
    vectors = [None if z is None else packed(z, 1, batch, kind) for z, kind in typed]
    return batch, size, vectors, x0 is not None and x0.requires_grad


def packed(tensor: Tensor, rank: int, batch: torch.Size, dtype: torch.dtype) -> Packed:
    """`rank` is the number of dimensions that each game has."""
    shape = tensor.shape[-rank:]
    stride = 0 if tensor.numel() == shape.numel() else shape.numel()
    if stride and tensor.shape[:-rank] != batch:
        tensor = tensor.expand(*batch, *shape)
    if tensor.dtype != dtype or not is_readable(tensor, rank):
        tensor = torch.empty(tensor.shape, dtype=dtype, device=_CPU).copy_(tensor)
    return tensor, stride


def allocate(batch: torch.Size, dimension: int, dtype: torch.dtype) -> Certified:
    """`empty_like` with no options is the quickest way to a new tensor."""
    like, point = torch.empty_like, torch.empty((*batch, dimension), dtype=dtype, device=_CPU)
    number = torch.empty(batch, dtype=dtype, device=_CPU)
    witness = like(point) if dtype == torch.float64 else like(point, dtype=torch.float64)
    vectors = point, like(point), like(point), witness
    numbers = number, like(number), like(number), like(number), like(number)
    return Certified(torch.zeros_like(number, dtype=torch.bool), *vectors, *numbers)
