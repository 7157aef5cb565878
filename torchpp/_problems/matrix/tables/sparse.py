"""One sparse payoff matrix, shared by the batch."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpp._batch import widen
from torchpp._linalg.sparse import apply, compress
from torchpp._problems.matrix.tables.base import Extent, Table


class _BothWays(NamedTuple):
    """A product with the transpose of a CSR matrix is many times slower than with a stored transpose."""

    matrix: Tensor
    transpose: Tensor


@dataclass(frozen=True)
class SparseTable(Table):
    wide: _BothWays
    narrow: _BothWays
    extent: Extent
    shifted: bool = True

    @classmethod
    def of(cls, payoffs: Tensor, sign: int, dtype: torch.dtype, batch: int) -> Self:
        """From a coalesced COO matrix."""
        n, m = payoffs.shape
        (rows, columns), values = payoffs.indices(), sign * widen(payoffs.values())
        extent = Extent.of(_ends(rows, values, n, m), _ends(columns, values, m, n))
        order = columns.argsort(stable=True)

        def both_ways(values: Tensor) -> _BothWays:
            transpose = compress(columns, rows[order], values[order], (m, n))
            return _BothWays(compress(rows, columns, values, (n, m)), transpose)

        wide = both_ways(values)
        narrow = wide if values.dtype == dtype else both_ways(values.to(dtype))
        return cls(wide, narrow, extent.expand(batch), extent.has_offset())

    @property
    def shape(self) -> tuple[int, int]:
        return self.wide.matrix.shape[0], self.wide.matrix.shape[1]

    def _apply(self, matrix: Tensor, vectors: Tensor) -> Tensor:
        return self._centre(apply(matrix, vectors), vectors)

    def row_payoffs(self, y: Tensor) -> Tensor:
        return self._apply(self.narrow.matrix, y)

    def column_payoffs(self, x: Tensor) -> Tensor:
        return self._apply(self.narrow.transpose, x)

    def exact_products(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._apply(self.wide.matrix, y), self._apply(self.wide.transpose, x)

    def entries(self) -> Tensor:
        return self.wide.matrix.to_dense() - self.extent.offset.unsqueeze(-1)


def _ends(lines: Tensor, values: Tensor, count: int, length: int) -> tuple[Tensor, Tensor]:
    """The least and the greatest entry of each line, the zeros that are not stored included."""
    full = torch.bincount(lines, minlength=count) == length
    infinite = values.new_zeros(count).masked_fill(full, torch.inf)
    least = infinite.scatter_reduce(0, lines, values, "amin")
    return least.unsqueeze(0), (-infinite).scatter_reduce(0, lines, values, "amax").unsqueeze(0)
