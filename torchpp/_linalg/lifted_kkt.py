"""M for a J whose diagonal blocks are u·uᵀ, as when each player's loss depends on one weighted sum.

With an unknown for each sum, u is one more row of C, and nothing of J is left to factor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpp._linalg.kkt import KKT, Solve
from torchpp._linalg.krylov_kkt import ImplicitMatrix
from torchpp._linalg.matrices import Matrix, SparseMatrix, assemble_sparse


@dataclass(frozen=True, eq=False)
class RankOneBlocks(ImplicitMatrix):
    factors: Tensor
    """Each block's u: `(batch, blocks, width)`."""

    @classmethod
    def of(cls, factors: Tensor) -> Self:
        def multiply(vectors: Tensor, transposed: bool) -> Tensor:
            terms = factors * vectors.unflatten(1, factors.shape[1:])
            return (factors * terms.sum(-1, keepdim=True)).flatten(1)

        return cls(multiply, (factors.abs() * factors.norm(dim=-1, keepdim=True)).flatten(1), factors)

    @cached_property
    def sizes(self) -> "RankOneBlocks":
        return RankOneBlocks.of(self.factors.abs())


class LiftedKKT(KKT):
    def __init__(
        self,
        J: RankOneBlocks,
        C: Matrix,
        with_rows: Callable[[Matrix, KKT | None], KKT],
        earlier: KKT | None,
    ) -> None:
        """`with_rows` gives the matrix for J = 0 and other rows. An `earlier` one must have the same C."""
        self._J, self._with_rows, self._n = J, with_rows, C.shape[1]
        self._C: SparseMatrix
        self._rows: KKT
        self._latest: KKT | None
        if isinstance(earlier, LiftedKKT):
            self._C, self._rows, self._latest = earlier._C, earlier._rows, earlier._latest
        else:
            self._C, self._rows, self._latest = C.sparse(), with_rows(C, None), None

    def _on_variables(self, w: Tensor, product: Callable[[Tensor], Tensor]) -> Tensor:
        return pad(product(w[:, : self._n]), (0, w.shape[-1] - self._n))

    def times(self, w: Tensor, transposed: bool = False) -> Tensor:
        return self._on_variables(w, self._J.times).add_(self._rows.times(w, transposed))

    def absolute_times(self, w: Tensor) -> Tensor:
        return self._on_variables(w, self._J.sizes.times).add_(self._rows.absolute_times(w))

    def row_maxima(self, w: Tensor) -> Tensor:
        sizes = self._J.sizes.factors

        def maxima(z: Tensor) -> Tensor:
            return (sizes * (sizes * z.unflatten(1, sizes.shape[1:])).amax(-1, keepdim=True)).flatten(1)

        return self._on_variables(w, maxima).maximum(self._rows.row_maxima(w))

    @cached_property
    def _lifted(self) -> KKT:
        (m, n), (_, blocks, width) = self._C.shape, self._J.factors.shape
        columns = torch.arange(n, device=self._C.values.device)
        sums = SparseMatrix(columns // width, columns, self._J.factors.flatten(1), (blocks, n))
        rows = assemble_sparse([(0, 0, self._C), (m, 0, sums)], (m + blocks, n))
        self._latest = self._with_rows(rows, self._latest)
        return self._latest

    def factor(self, diagonal: Tensor, units: Tensor) -> Solve:
        sizes = self._J.sizes.factors
        sums, blocks = (sizes * units[:, : self._n].unflatten(1, sizes.shape[1:])).sum(-1), sizes.shape[1]
        inner = self._lifted.factor(
            pad(diagonal, (0, blocks), value=1.0), torch.cat([units, sums.where(sums > 0, 1.0)], -1)
        )
        return lambda right, transposed=False: inner(pad(right, (0, blocks)), transposed)[:, :-blocks]
