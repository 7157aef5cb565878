"""The monotone matrix M = [[J, Cᵀ], [−C, 0]], and dense factorisations of M plus a positive diagonal."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Protocol, Self

import torch
from torch import Tensor

from torchpp._linalg.matrices import DenseMatrix, Matrix, SparseMatrix

_LITTLE_WORK = 150**3
"""Up to this batch·size³, pivoted LU of the whole matrix costs less than the calls that elimination adds."""
_HELD = 1e20
"""A diagonal entry this many times the matrix's own uncouples its unknown, to rounding."""


class Solve(Protocol):
    """With the factors. Where the factorisation broke down, the answer is NaN or far off."""

    def __call__(self, right: Tensor, transposed: bool = False) -> Tensor: ...


class KKT(ABC):
    """Vectors are `(batch, n + m)`: the variables, and then a multiplier for each row of C."""

    pivots = False
    """Whether the factorisation is stable however small the diagonal is."""

    @abstractmethod
    def times(self, w: Tensor, transposed: bool = False) -> Tensor: ...

    @abstractmethod
    def absolute_times(self, w: Tensor) -> Tensor:
        """|M|·w."""

    @abstractmethod
    def row_maxima(self, w: Tensor) -> Tensor:
        """The largest term in each entry of |M|·w."""

    @abstractmethod
    def factor(self, diagonal: Tensor, units: Tensor) -> Solve:
        """Of M + diag(diagonal). `units` are typical sizes of the unknowns, which guide the pivoting."""

    def take(self, index: Tensor) -> Self | None:
        """For some batch elements, if that saves work."""
        return None

    def sparse_sizes(self, least_span: float) -> SparseMatrix | None:
        """|M|, if it is sparse and its nonzero entries span more than this factor."""
        return None


class SmallKKT(KKT):
    pivots = True

    def __init__(self, whole: Tensor) -> None:
        self._whole, self._sizes = DenseMatrix(whole), DenseMatrix(whole.abs())

    @classmethod
    def of(cls, J: Tensor, C: Tensor) -> Self:
        m, n = C.shape[1:]
        whole = J.new_zeros(max(len(J), len(C)), n + m, n + m)
        whole[:, :n, :n], whole[:, :n, n:], whole[:, n:, :n] = J, C.mT, -C
        return cls(whole)

    @staticmethod
    def suits(batch: int, size: int) -> bool:
        return batch * size**3 <= _LITTLE_WORK or size <= 16

    def times(self, w: Tensor, transposed: bool = False) -> Tensor:
        return self._whole.transposed_times(w) if transposed else self._whole.times(w)

    def absolute_times(self, w: Tensor) -> Tensor:
        return self._sizes.times(w)

    def row_maxima(self, w: Tensor) -> Tensor:
        return (self._sizes.values * w.unsqueeze(1)).amax(-1)

    def factor(self, diagonal: Tensor, units: Tensor) -> Solve:
        # Pivoting compares the rows, so give each a sum near 1.
        rows = self._sizes.times(units).addcmul(diagonal, units).reciprocal_()
        inner = lu((self._whole.values + torch.diag_embed(diagonal)) * rows.unsqueeze(-1))
        return lambda right, transposed=False: (
            inner(right, True) * rows if transposed else inner(right * rows)
        )

    def take(self, index: Tensor) -> Self:
        return type(self)(shared_or_taken(self._whole.values, index))


class BlockKKT(KKT):
    """Eliminates one block. J is `(1 or batch, n, n)`, or `(1 or batch, n)` if it is diagonal."""

    def __init__(self, J: Tensor, C: Tensor, symmetric: bool) -> None:
        self._J, self._C, self._symmetric = J, DenseMatrix(C), symmetric
        self._sizes = C.shape[2], C.shape[1]
        self._factor_square = cholesky if symmetric else lu

    def times(self, w: Tensor, transposed: bool = False) -> Tensor:
        z, multipliers = w.split(self._sizes, -1)
        if transposed:
            return torch.cat(
                [_times(self._J, z, True) - self._C.transposed_times(multipliers), self._C.times(z)], -1
            )
        return torch.cat([_times(self._J, z) + self._C.transposed_times(multipliers), -self._C.times(z)], -1)

    @cached_property
    def _absolute(self) -> tuple[Tensor, Matrix]:
        return self._J.abs(), self._C.map(torch.abs)

    def absolute_times(self, w: Tensor) -> Tensor:
        (z, multipliers), (J, C) = w.split(self._sizes, -1), self._absolute
        return torch.cat([_times(J, z) + C.transposed_times(multipliers), C.times(z)], -1)

    def row_maxima(self, w: Tensor) -> Tensor:
        (z, multipliers), (J, C) = w.split(self._sizes, -1), self._absolute
        own = J * z if J.ndim == 2 else (J * z.unsqueeze(1)).amax(-1)
        if not self._sizes[1]:
            return own
        top = own.maximum((C.values * multipliers.unsqueeze(-1)).amax(1))
        return torch.cat([top, (C.values * z.unsqueeze(1)).amax(-1).expand(len(top), -1)], -1)

    def factor(self, diagonal: Tensor, units: Tensor) -> Solve:
        (n, m), C = self._sizes, self._C.values
        on_variables, on_rows = diagonal.split(self._sizes, -1)
        if self._J.ndim == 2 and m <= n:
            inverse = (self._J + on_variables).reciprocal()
            return self._variables_first(inverse, _gram(C.mT, inverse), on_rows)
        if self._J.ndim == 3 and m <= 2 * n and not on_variables.any():
            return self._variables_first(*self.eliminated, on_rows)
        return self._rows_first(on_variables, on_rows.reciprocal())

    @cached_property
    def eliminated(self) -> tuple[Tensor, Tensor]:
        """J⁻¹ and C·J⁻¹·Cᵀ, which serve every diagonal that leaves J alone."""
        return eliminate(self._J if self._J.ndim == 3 else torch.diag_embed(self._J), self._C.values)

    def _variables_first(self, inverse: Tensor, schur: Tensor, on_rows: Tensor) -> Solve:
        C, inner = self._C, _without_held(self._factor_square, schur, on_rows)

        def solve(right: Tensor, transposed: bool = False) -> Tensor:
            (r, s), sign = right.split(self._sizes, -1), -1 if transposed else 1
            multipliers = inner(s.add(C.times(_times(inverse, r, transposed)), alpha=sign), transposed)
            z = _times(inverse, r.sub(C.transposed_times(multipliers), alpha=sign), transposed)
            return torch.cat([z, multipliers], -1)

        return solve

    def _rows_first(self, on_variables: Tensor, weights: Tensor) -> Solve:
        C, J = self._C, self._J
        gram = _gram(C.values, weights)
        gram.diagonal(0, 1, 2).add_(on_variables + J if J.ndim == 2 else on_variables)
        inner = self._factor_square(gram if J.ndim == 2 else gram.add_(J))

        def solve(right: Tensor, transposed: bool = False) -> Tensor:
            (r, s), sign = right.split(self._sizes, -1), -1 if transposed else 1
            z = inner(r.sub(C.transposed_times(weights * s), alpha=sign), transposed)
            return torch.cat([z, weights * s.add(C.times(z), alpha=sign)], -1)

        return solve

    def take(self, index: Tensor) -> KKT:  # type: ignore[override]
        if len(self._J) == len(self._C.values) == 1 and "eliminated" in vars(self):
            return self
        J, C = (shared_or_taken(part, index) for part in (self._J, self._C.values))
        part = BlockKKT(J, C, self._symmetric)
        if "eliminated" in vars(self):
            vars(part)["eliminated"] = tuple(shared_or_taken(each, index) for each in self.eliminated)
        return part


def eliminate(J: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
    inverse = torch.linalg.inv_ex(J).inverse
    return inverse, C @ inverse @ C.mT


def span(sizes: Tensor) -> float:
    """The largest over the smallest that is not zero."""
    return float(sizes.max() / sizes.masked_fill(sizes == 0, torch.inf).min()) if sizes.numel() else 0.0


def shared_or_taken(values: Tensor, index: Tensor) -> Tensor:
    return values if len(values) == 1 else values.index_select(0, index)


def _times(matrix: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
    if matrix.ndim == 2:
        return matrix * vectors
    return DenseMatrix(matrix.mT if transposed else matrix).times(vectors)


def _gram(C: Tensor, weights: Tensor) -> Tensor:
    """Cᵀ·diag(weights)·C."""
    return (C.mT * weights.unsqueeze(1)) @ (C[0] if len(C) == 1 else C)


def _without_held(factor: Callable[[Tensor], Solve], matrix: Tensor, diagonal: Tensor) -> Solve:
    """Factors of matrix + diag(diagonal), leaving out the unknowns that a huge diagonal holds in place."""
    batch, size = diagonal.shape
    held = diagonal > _HELD * matrix.diagonal(0, 1, 2)
    if not size or not 0 < (count := size - int(held.sum(-1).amin())) <= 0.85 * size:
        return factor(_plus_diagonal(matrix, diagonal))
    kept = held.argsort(dim=-1, stable=True)[:, :count]
    rows = matrix.expand(batch, -1, -1).gather(1, kept.unsqueeze(-1).expand(-1, -1, size))
    part = rows.gather(2, kept.unsqueeze(1).expand(-1, count, -1))
    part.diagonal(0, 1, 2).add_(diagonal.gather(1, kept))
    inner = factor(part)
    return lambda right, transposed=False: (right / diagonal).scatter_(
        1, kept, inner(right.gather(1, kept), transposed)
    )


def _plus_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    total = matrix.expand(len(diagonal), -1, -1).clone()
    total.diagonal(0, 1, 2).add_(diagonal)
    return total


def _as_solve(on_columns: Callable[[Tensor, bool], Tensor]) -> Solve:
    return lambda right, transposed=False: on_columns(right.unsqueeze(-1), transposed).squeeze(-1)


def cholesky(matrix: Tensor) -> Solve:
    lower, failed = torch.linalg.cholesky_ex(matrix.mT)
    spoiler = torch.where(failed > 0, torch.nan, 0.0).view(-1, 1, 1)
    solve = torch.linalg.solve_triangular
    return _as_solve(lambda right, _: solve(lower.mT, solve(lower, right + spoiler, upper=False), upper=True))


def lu(matrix: Tensor) -> Solve:
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    return _as_solve(
        lambda right, transposed: torch.linalg.lu_solve(factors, pivots, right, adjoint=transposed)
    )
