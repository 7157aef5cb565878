"""M for a block-diagonal J and a sparse C: eliminate the variables, and factor C·J⁻¹·Cᵀ in dense kernels.

Those are several times faster than a sparse factorisation, where that matrix is small or has a narrow band.
"""

from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchpp._linalg.banded import Band
from torchpp._linalg.block_elimination import BlockElimination, has_blocks_last
from torchpp._linalg.kkt import KKT, Solve, cholesky, lu, span
from torchpp._linalg.matrices import (
    BlockDiagonal,
    FrozenSparse,
    Matrix,
    SparseMatrix,
    assemble_sparse,
    read_at,
    sum_at,
)

_MOST_PADDING = 12
"""The dense blocks may hold this many times the entries of J and C."""
_MOST_ALWAYS_SQUARE = 256
"""Up to this many rows, looking for a band costs more than it can save."""
_SHIFTS = (2e-15, 1e-12, 1e-9)
"""Shares of its diagonal to add to the Schur complement, which dependent rows make singular."""


class _Square:
    """The storage of a dense matrix, with `Band`'s methods."""

    def __init__(self, size: int, symmetric: bool) -> None:
        self.size, self.cells, self._factor = size, size * size, cholesky if symmetric else lu

    def place(self, rows: Tensor, columns: Tensor) -> Tensor:
        return rows * self.size + columns

    def diagonal(self, cells: Tensor) -> Tensor:
        return cells[:, : self.cells : self.size + 1]

    def factor(self, cells: Tensor) -> Solve | None:
        solve = self._factor(cells[:, : self.cells].view(len(cells), self.size, self.size))
        return solve if solve(cells[:, : self.size]).isfinite().all() else None


class SchurLayout:
    """The rows of C that each block meets, and their order in the Schur complement."""

    def __init__(
        self, J: BlockDiagonal, C: SparseMatrix, symmetric: bool, met: Tensor, slots: Tensor
    ) -> None:
        self.pattern, self.width, self.symmetric = (C.rows, C.columns), J.width, symmetric
        self._met, self._slots, m = met, slots, C.shape[0]
        self.order: Tensor | None = None
        band = m
        if m > _MOST_ALWAYS_SQUARE and 3 * (band := _band_of(met)) ** 2 > m:
            order = _reordered(met, m)
            if (narrower := _band_of(order.argsort()[met])) < band:
                self.order, band = order, narrower
        self.storage = Band(m, band, symmetric) if 3 * band**2 < m**2 else _Square(m, symmetric)
        self.work = m * min(band**2, m**2 // 3)
        """Of one factorisation, in multiplications."""

    @classmethod
    def of(cls, J: BlockDiagonal, C: SparseMatrix, symmetric: bool) -> Self | None:
        """None if some block meets far more rows than the others."""
        (m, n), k = C.shape, J.width
        if not C.count():
            return None
        pairs, which = (C.columns // k * m + C.rows).unique(return_inverse=True)
        block, row = pairs // m, pairs % m
        counts = block.bincount(minlength=n // k)
        most, firsts = int(counts.max()), counts.cumsum(0) - counts
        if n // k * most * (most + k) > _MOST_PADDING * (C.count() + n * k):
            return None
        # A block with fewer rows repeats its first one, with zeros.
        met = row[firsts.clamp(max=len(row) - 1)].repeat_interleave(most)
        slots = block * most + torch.arange(len(row), device=row.device) - firsts[block]
        return cls(
            J, C, symmetric, met.index_copy_(0, slots, row).view(-1, most), slots[which] * k + C.columns % k
        )

    def fits(self, J: BlockDiagonal, C: SparseMatrix, symmetric: bool) -> bool:
        same = all(map(torch.equal, self.pattern, (C.rows, C.columns)))
        return same and self.width == J.width and symmetric >= self.symmetric

    def blocks_of(self, C: SparseMatrix) -> Tensor:
        """`(1 or batch, blocks, rows met, width)`."""
        return sum_at(self._slots, C.values, self._met.numel() * self.width).unflatten(
            1, (*self._met.shape, -1)
        )

    @cached_property
    def places(self) -> Tensor:
        """In `storage`, of the entries of the blocks' parts."""
        met = (self._met if self.order is None else self.order.argsort()[self._met]).T.contiguous()
        places = self.storage.place(met.unsqueeze(1), met.unsqueeze(0))
        return (places if has_blocks_last(self.width, self.symmetric) else places.movedim(-1, 0)).flatten()


def _band_of(met: Tensor) -> int:
    return int((met.amax(-1) - met.amin(-1)).max())


def _reordered(met: Tensor, m: int) -> Tensor:
    """By reverse Cuthill–McKee."""
    from scipy.sparse import csgraph, csr_matrix

    starts = torch.arange(0, met.numel() + 1, met.shape[1], device="cpu")
    ones = torch.ones(met.numel(), device="cpu")
    incidence: Any = csr_matrix((ones.numpy(), met.cpu().flatten().numpy(), starts.numpy()), (len(met), m))
    order = csgraph.reverse_cuthill_mckee((incidence.T @ incidence).tocsr(), symmetric_mode=True)
    return torch.from_numpy(order.copy()).to(met)


class SchurKKT(KKT):
    def __init__(self, J: BlockDiagonal, C: SparseMatrix, layout: SchurLayout) -> None:
        self._J, self._C, self.layout = J, FrozenSparse.of(C), layout
        self._sizes = C.shape[::-1]

    def times(self, w: Tensor, transposed: bool = False) -> Tensor:
        (z, multipliers), J, C = w.split(self._sizes, -1), self._J, self._C
        if transposed:
            return torch.cat([J.transposed_times(z) - C.transposed_times(multipliers), C.times(z)], -1)
        return torch.cat([J.times(z) + C.transposed_times(multipliers), C.times(z).neg_()], -1)

    @cached_property
    def _absolute(self) -> tuple[BlockDiagonal, SparseMatrix]:
        return self._J.map(torch.abs), self._C.absolute()

    def absolute_times(self, w: Tensor) -> Tensor:
        (z, multipliers), (J, C) = w.split(self._sizes, -1), self._absolute
        return torch.cat([J.times(z) + C.transposed_times(multipliers), C.times(z)], -1)

    def row_maxima(self, w: Tensor) -> Tensor:
        (z, multipliers), (J, C) = w.split(self._sizes, -1), self._absolute
        own = (J.values * z.view(len(z), -1, 1, J.width)).amax(-1).flatten(1)
        top, bottom = own.maximum(C.transposed().row_maxima(multipliers)), C.row_maxima(z)
        return torch.cat([top, bottom.expand(len(top), -1)], -1)

    def sparse_sizes(self, least_span: float) -> SparseMatrix | None:
        (J, C), (n, m) = self._absolute, self._sizes
        if max(span(J.values), span(C.values)) <= least_span:
            return None
        blocks: list[tuple[int, int, Matrix]] = [(0, 0, J), (0, n, C.transposed()), (n, 0, C)]
        return FrozenSparse.of(assemble_sparse(blocks, (n + m, n + m)))

    @cached_property
    def _eliminate(self) -> BlockElimination:
        return BlockElimination(self._J.values, self.layout.blocks_of(self._C), self.layout.symmetric)

    def factor(self, diagonal: Tensor, units: Tensor) -> Solve:
        on_variables, on_rows = diagonal.split(self._sizes, -1)
        inverse, products = self._eliminate(on_variables)
        C, inner = self._C, self._factor_rows(products.flatten(1), on_rows)

        def solve(right: Tensor, transposed: bool = False) -> Tensor:
            (r, s), sign = right.split(self._sizes, -1), -1 if transposed else 1
            multipliers = inner(s.add(C.times(inverse(r, transposed)), alpha=sign), transposed)
            return torch.cat(
                [inverse(r.sub(C.transposed_times(multipliers), alpha=sign), transposed), multipliers], -1
            )

        return solve

    def _factor_rows(self, products: Tensor, diagonal: Tensor) -> Solve:
        storage, order = self.layout.storage, self.layout.order
        for shift in _SHIFTS:
            cells = sum_at(self.layout.places, products, storage.cells + 1)
            storage.diagonal(cells).mul_(1 + shift).add_(
                diagonal if order is None else read_at(order, diagonal)
            )
            if (solve := storage.factor(cells)) is not None:
                break
        else:
            return lambda right, transposed=False: right * torch.nan
        if order is None:
            return solve
        return lambda right, transposed=False: sum_at(
            order, solve(read_at(order, right), transposed), len(order)
        )
