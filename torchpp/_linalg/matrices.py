"""A matrix for each batch element, or one that all share. Autograd follows the products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

SMALL = 64**2
"""Up to this many entries, a matrix is best kept dense whatever its zeros."""
_DENSE_SHARE = 0.2
"""From this share of entries on, dense kernels beat sparse ones."""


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

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, values=function(self.values))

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


Matrix = DenseMatrix | SparseMatrix


def read_at(index: Tensor, vectors: Tensor) -> Tensor:
    return vectors.gather(1, index.expand(len(vectors), -1))


def sum_at(index: Tensor, terms: Tensor, size: int) -> Tensor:
    return terms.new_zeros(len(terms), size).scatter_add_(1, index.expand_as(terms), terms)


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
