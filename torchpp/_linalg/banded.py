"""Banded factorisations by LAPACK, on the CPU. A batch is one block-diagonal matrix, with the same band."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchpp._linalg.kkt import Solve

_LEAST_THREADED_WIDTH = 500
"""On a narrower band, the threads of SciPy's BLAS and those of torch only get in each other's way."""


class Band:
    """The storage of matrices with no entry more than `width` from the diagonal."""

    def __init__(self, size: int, width: int, symmetric: bool) -> None:
        self.size, self._width, self._symmetric = size, width, symmetric
        # LU needs room for the rows that pivoting moves.
        self._height, self._diagonal = (width + 1, 0) if symmetric else (3 * width + 1, 2 * width)
        self.cells = size * self._height

    def place(self, rows: Tensor, columns: Tensor) -> Tensor:
        """An entry that is not stored goes to one more cell at the end."""
        places = columns * self._height + rows - columns + self._diagonal
        return places.masked_fill(rows < columns, self.cells) if self._symmetric else places

    def diagonal(self, cells: Tensor) -> Tensor:
        return cells[:, self._diagonal : self.cells : self._height]

    def factor(self, cells: Tensor) -> Solve | None:
        """It may overwrite the cells. None if it broke down."""
        from scipy.linalg import lapack

        band, width = cells[:, : self.cells].cpu().reshape(-1, self._height).numpy().T, self._width
        with _blas().limit(limits=torch.get_num_threads() if width >= _LEAST_THREADED_WIDTH else 1):
            if self._symmetric:
                factors, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
                return None if failed else _on_host(lambda right, _: lapack.dpbtrs(factors, right, lower=1))
            factors, pivots, failed = lapack.dgbtrf(band, width, width, overwrite_ab=1)
        solve = _on_host(
            lambda right, trans: lapack.dgbtrs(factors, width, width, right, pivots, trans=trans)
        )
        return None if failed else solve


def _on_host(solve: Callable[[Any, int], Any]) -> Solve:
    return lambda right, transposed=False: (
        torch.from_numpy(solve(right.cpu().flatten().numpy(), int(transposed))[0])
        .view(right.shape)
        .to(right.device)
    )


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(internal_api="openblas")
