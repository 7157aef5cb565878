"""A matrix for each batch element, or one that all share. Autograd follows the products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

SMALL = 64**2
"""Up to this many entries, a matrix is best kept dense whatever its zeros."""
_DENSE_SHARE = 0.2
"""From this share of entries on, dense kernels beat sparse ones."""
WIDEST_BLOCK = 256


@dataclass(frozen=True, eq=False)
class DenseMatrix:
    values: Tensor
    """`(1 or batch, m, n)`."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    def times(self, vectors: Tensor) -> Tensor:
        if len(self.values) == 1:
            return vectors @ self.values[0].T
        return (vectors.unsqueeze(1) @ self.values.mT).squeeze(1)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        if len(self.values) == 1:
            return vectors @ self.values[0]
        return (vectors.unsqueeze(1) @ self.values).squeeze(1)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, values=function(self.values))

    def transposed(self) -> Self:
        return self.map(lambda values: values.mT)

    def part(self, rows: Tensor, columns: Tensor) -> Self:
        """Those that the masks keep."""
        return self.map(lambda values: values[:, rows][:, :, columns])

    def dense(self) -> Tensor:
        return self.values

    def sparse(self) -> "SparseMatrix":
        """Entries that require grad are all kept, since a zero has a gradient too."""
        kept = (self.values != 0).any(0) | self.values.requires_grad
        rows, columns = kept.nonzero().unbind(-1)
        return SparseMatrix(rows, columns, self.values[:, rows, columns], self.shape)

    def count(self) -> int:
        return int(self.values[0].count_nonzero())


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Entries in any order. Those in one cell add up."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    """`(1 or batch, entries)`."""
    shape: tuple[int, int]

    @classmethod
    def of_diagonal(cls, values: Tensor) -> Self:
        index = torch.arange(n := values.shape[-1], device=values.device)
        return cls(index, index, values, (n, n))

    def times(self, vectors: Tensor) -> Tensor:
        return sum_at(self.rows, self.values * read_at(self.columns, vectors), self.shape[0])

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return sum_at(self.columns, self.values * read_at(self.rows, vectors), self.shape[1])

    def row_maxima(self, vectors: Tensor) -> Tensor:
        """The largest term in each entry of the product, if none is negative."""
        terms = self.values * read_at(self.columns, vectors)
        maxima = terms.new_zeros(len(terms), self.shape[0])
        return maxima.scatter_reduce_(1, self.rows.expand_as(terms), terms, "amax")

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, values=function(self.values))

    def absolute(self) -> Self:
        return self.map(torch.abs)

    def transposed(self) -> Self:
        return replace(self, rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def part(self, rows: Tensor, columns: Tensor) -> Self:
        (kept,) = (rows[self.rows] & columns[self.columns]).nonzero(as_tuple=True)
        i, j = (rows.cumsum(0) - 1)[self.rows[kept]], (columns.cumsum(0) - 1)[self.columns[kept]]
        return type(self)(i, j, read_at(kept, self.values), (int(rows.sum()), int(columns.sum())))

    def dense(self) -> Tensor:
        m, n = self.shape
        return sum_at(self.rows * n + self.columns, self.values, m * n).view(len(self.values), m, n)

    def sparse(self) -> Self:
        return self

    def count(self) -> int:
        return len(self.rows)


class FrozenSparse(SparseMatrix):
    """For many products that autograd need not follow. On the CPU, SciPy's are several times faster."""

    @classmethod
    def of(cls, matrix: SparseMatrix) -> SparseMatrix:
        pays = matrix.values.is_cpu and len(matrix.values) == 1
        return cls(matrix.rows, matrix.columns, matrix.values, matrix.shape) if pays else matrix

    @cached_property
    def _both(self) -> tuple[Any, Any]:
        """Both are stored by their longer lines, since a line costs more than an entry."""
        from scipy.sparse import csc_array, csr_array

        cells, (m, n) = (self.rows.int().numpy(), self.columns.int().numpy()), self.shape
        matrix = (csr_array if m <= n else csc_array)((self.values.numpy(force=True)[0], cells), (m, n))
        return matrix, matrix.T

    def absolute(self) -> Self:
        sizes, matrix = self.map(torch.abs), abs(self._both[0])
        vars(sizes)["_both"] = matrix, matrix.T
        return sizes

    def times(self, vectors: Tensor) -> Tensor:
        return self._product(0, vectors)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return self._product(1, vectors)

    def _product(self, side: int, vectors: Tensor) -> Tensor:
        rows, matrix = vectors.numpy(force=True), self._both[side]
        return torch.from_numpy((matrix @ rows[0])[None] if len(rows) == 1 else (matrix @ rows.T).T.copy())


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    values: Tensor
    """`(1 or batch, blocks, width, width)`."""

    @classmethod
    def of(cls, square: SparseMatrix) -> Self | None:
        """None unless the entries lie in small blocks of one size, and fill a good share of them."""
        (n, _), rows, columns = square.shape, square.rows, square.columns
        least = 1 + int((rows - columns).abs().max()) if len(rows) else 1
        most = min(n // 2, WIDEST_BLOCK, max(1, int(len(rows) / (_DENSE_SHARE * n))))
        for k in range(least, most + 1):
            if n % k == 0 and torch.equal(rows // k, columns // k):
                return cls(sum_at(rows * k + columns % k, square.values, n * k).view(-1, n // k, k, k))
        return None

    @property
    def width(self) -> int:
        return self.values.shape[-1]

    @property
    def shape(self) -> tuple[int, int]:
        return (n := self.values.shape[1] * self.width), n

    def times(self, vectors: Tensor) -> Tensor:
        return self.transposed().transposed_times(vectors)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        if self.width == 1:
            return self.values.flatten(1) * vectors
        return (vectors.unflatten(1, (-1, 1, self.width)) @ self.values).flatten(1)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(function(self.values))

    def transposed(self) -> Self:
        return type(self)(self.values.mT)

    def part(self, rows: Tensor, columns: Tensor) -> SparseMatrix:
        return self.sparse().part(rows, columns)

    def dense(self) -> Tensor:
        return self.sparse().dense()

    def sparse(self) -> SparseMatrix:
        index, k = torch.arange(self.count(), device=self.values.device), self.width
        return SparseMatrix(index // k, index // k**2 * k + index % k, self.values.flatten(1), self.shape)

    def count(self) -> int:
        return self.shape[0] * self.width


Matrix = DenseMatrix | SparseMatrix | BlockDiagonal


def read_at(index: Tensor, vectors: Tensor) -> Tensor:
    return vectors.gather(1, index.expand(vectors.shape[0], -1))


def sum_at(index: Tensor, terms: Tensor, size: int) -> Tensor:
    return terms.new_zeros(terms.shape[0], size).scatter_add_(1, index.expand_as(terms), terms)


def is_dense(count: int, cells: int) -> bool:
    return cells <= SMALL or count >= _DENSE_SHARE * cells


def assemble(blocks: Sequence[tuple[int, int, Matrix]], shape: tuple[int, int]) -> Matrix:
    """The sum of the blocks, each given with its first row and column."""
    if len(blocks) == 1 and blocks[0][2].shape == shape:
        return blocks[0][2]
    stored = sum(block.values[0].numel() for _, _, block in blocks)
    if not is_dense(stored, shape[0] * shape[1]):
        return assemble_sparse(blocks, shape)
    whole = blocks[0][2].values.new_zeros(max(len(block.values) for _, _, block in blocks), *shape)
    for row, column, block in blocks:
        whole[:, row : row + block.shape[0], column : column + block.shape[1]] += block.dense()
    return DenseMatrix(whole)


def assemble_sparse(blocks: Sequence[tuple[int, int, Matrix]], shape: tuple[int, int]) -> SparseMatrix:
    parts = [(row, column, block.sparse()) for row, column, block in blocks]
    batch = max(len(part.values) for _, _, part in parts)
    return SparseMatrix(
        torch.cat([part.rows + row for row, _, part in parts]),
        torch.cat([part.columns + column for _, column, part in parts]),
        torch.cat([part.values.expand(batch, -1) for _, _, part in parts], -1),
        shape,
    )
