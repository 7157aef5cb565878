"""The user's tensors as plain arrays for the kernel, in as few PyTorch calls as can be."""

from collections.abc import Sequence
from typing import TypeGuard

import torch
from torch import Tensor

from torchpp._kernel.access import is_readable
from torchpp._problems.inputs import read_point
from torchpp.methods._compiled.records import Certified


def _is_real(part: object) -> TypeGuard[Tensor]:
    return (
        isinstance(part, Tensor)
        and part.is_floating_point()
        and part.ndim > 0
        and part.layout == torch.strided
    )


def _is_pair(point: object) -> TypeGuard[Sequence[Tensor]]:
    return isinstance(point, tuple | list) and len(point) == 2 and _is_real(point[0]) and _is_real(point[1])


def size_of_start(start: object, n: int, m: int) -> tuple[int, int]:
    """Strategies from before the game grew have fewer actions."""
    rows, columns = (start[0].shape[-1], start[1].shape[-1]) if _is_pair(start) else (n, m)
    return (rows, columns) if 0 < rows <= n and 0 < columns <= m else (n, m)


def joined_point(point: object, name: str, n: int, m: int) -> Tensor | None:
    """`read_point`, with a shorter way for the usual forms. The kernel tests that the entries are finite."""
    if point is None:
        return None
    if _is_pair(point) and point[0].shape[-1] == n and point[1].shape == (*point[0].shape[:-1], m):
        return torch.cat(tuple(point), -1)
    if _is_real(point) and point.shape[-1] == n + m:
        return point
    return read_point(point, name, [(n,), (m,)])


def packed(
    tensor: Tensor | None, rank: int, batch: torch.Size, dtype: torch.dtype
) -> tuple[Tensor | None, int]:
    """Readable numbers, and the stride from one game's last `rank` dimensions to the next's."""
    if tensor is None:
        return None, 0
    shape = tensor.shape[-rank:]
    stride = 0 if tensor.numel() == shape.numel() else shape.numel()
    if stride and tensor.shape[:-rank] != batch:
        tensor = tensor.expand(*batch, *shape)
    if tensor.dtype != dtype or not is_readable(tensor, rank):
        tensor = torch.empty(tensor.shape, dtype=dtype, device="cpu").copy_(tensor)
    return tensor, stride


def allocate(batch: torch.Size, dimension: int, dtype: torch.dtype) -> Certified:
    like, point = torch.empty_like, torch.empty((*batch, dimension), dtype=dtype, device="cpu")
    number = point.new_empty(batch)
    vectors = point, like(point), like(point), like(point, dtype=torch.float64)
    numbers = number, like(number), like(number), like(number), like(number)
    return Certified(torch.zeros_like(number, dtype=torch.bool), *vectors, *numbers)
