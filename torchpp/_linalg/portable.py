"""The factorisations that some device lacks or runs badly. There they are computed on the CPU.

MPS has no SVD, `eigh` or `lu_solve`. CUDA factors a batch one matrix at a time, with several launches for
each: always for QR, and above 32 rows or columns for the SVD. Gradients pass through the transfers.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_BATCHED_SVD = 32
_FILLS_A_GPU = 256
"""From this many rows and columns, the launches are a small share of a factorisation."""


def _run(function: Callable[..., Any], on_host: bool, matrix: Tensor, *args: Any, **options: Any) -> Any:
    if not (on_host or matrix.device.type == "mps"):
        return function(matrix, *args, **options)

    def moved(value: Any) -> Any:
        return value.cpu() if isinstance(value, Tensor) else value

    result = function(
        matrix.cpu(), *map(moved, args), **{name: moved(each) for name, each in options.items()}
    )
    if isinstance(result, Tensor):
        return result.to(matrix.device)
    return tuple(part.to(matrix.device) for part in result)


def _is_looped(matrix: Tensor, largest_batched: int) -> bool:
    sizes = matrix.shape[-2:]
    return (
        matrix.is_cuda
        and matrix.shape[:-2].numel() > 1
        and max(sizes) > largest_batched
        and min(sizes) < _FILLS_A_GPU
    )


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return _run(torch.linalg.qr, _is_looped(matrix, 0), matrix)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The reduced one."""
    return _run(torch.linalg.svd, _is_looped(matrix, _BATCHED_SVD), matrix, full_matrices=False)


def pinv(matrix: Tensor, **tolerances: Tensor | float) -> Tensor:
    return _run(torch.linalg.pinv, _is_looped(matrix, _BATCHED_SVD), matrix, **tolerances)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return _run(torch.linalg.eigh, False, matrix)


def lu_solve(factors: Tensor, pivots: Tensor, right: Tensor) -> Tensor:
    return _run(torch.linalg.lu_solve, False, factors, pivots, right)
