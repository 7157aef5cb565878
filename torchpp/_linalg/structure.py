"""The choice of a factorisation from the structure of J and C."""

import torch
from torch import Tensor

from torchpp._linalg.kkt import KKT, BlockKKT, SmallKKT
from torchpp._linalg.krylov_kkt import ImplicitMatrix, KrylovKKT
from torchpp._linalg.lifted_kkt import LiftedKKT, RankOneBlocks
from torchpp._linalg.matrices import BlockDiagonal, DenseMatrix, Matrix, SparseMatrix, assemble, is_dense
from torchpp._linalg.memory import ALWAYS_FITS, available_memory
from torchpp._linalg.schur_kkt import SchurKKT, SchurLayout
from torchpp._linalg.sparse_kkt import SparseKKT, TooLargeError

_DENSE_COPIES = 6
"""How many matrices of a dense factorisation's size a step holds at once."""
_MOST_DENSE_IN_BATCH = 200
"""Up to this many unknowns, a batch is faster in dense kernels whatever its zeros."""
_LEAST_FOR_SCHUR = 3_000
"""Unknowns. With fewer, a sparse factorisation costs less than the calls that elimination adds."""
_CHEAP = 500
"""This many dense multiplications for each entry of M cost about as much as the rest of a step."""
_DENSE_SPEED = 6
"""How many times faster dense kernels multiply than a sparse factorisation does."""
_NEARLY = 1e-6
"""A Hessian from autograd is symmetric only to rounding, which may be that of float32."""


def kkt_of(J: Matrix | ImplicitMatrix, C: Matrix, batch: int, earlier: KKT | None = None) -> KKT:
    """[[J, Cᵀ], [−C, 0]]. `earlier` is that of the same problem at another point."""
    if isinstance(J, RankOneBlocks):
        zero = BlockDiagonal(J.factors.new_zeros(1, C.shape[1], 1, 1))
        return LiftedKKT(J, C, lambda rows, before: kkt_of(zero, rows, batch, before), earlier)
    if isinstance(J, ImplicitMatrix):
        earlier = earlier.approximation if isinstance(earlier, KrylovKKT) else None
        return KrylovKKT(J, kkt_of(SparseMatrix.of_diagonal(J.row_sizes), C, batch, earlier))
    m, n = C.shape
    if isinstance(earlier, SparseKKT):
        return SparseKKT(J, C, batch, earlier)
    if isinstance(earlier, SchurKKT) and (blocks := _blocks_of(J)) is not None:
        rows, symmetric = C.sparse(), is_symmetric(blocks.values, _NEARLY)
        if earlier.layout.fits(blocks, rows, symmetric):
            return SchurKKT(blocks, rows, earlier.layout)
    if SmallKKT.suits(batch, n + m):
        return SmallKKT.of(J.dense(), C.dense())
    diagonal = _diagonal_of(J)
    side = min(m, n) if diagonal is not None else n
    filled = (
        is_dense(C.count(), m * n) if diagonal is not None else is_dense(J.count() + C.count(), n * (n + m))
    )
    if not (filled or (batch > 1 and n + m <= _MOST_DENSE_IN_BATCH)):
        return _sparse_kkt(J, C, batch)
    needed = 8 * batch * (_DENSE_COPIES * side**2 + m * n)
    if needed > ALWAYS_FITS and C.values.is_cpu and needed > available_memory():
        raise TooLargeError(
            f"Dense factorisations of order {side:,} for {batch:,} batch elements would not fit in memory. "
            "Solve fewer at once, or pass the matrices as sparse."
        )
    if diagonal is not None:
        return BlockKKT(diagonal, C.dense(), symmetric=True)
    return BlockKKT(square := J.dense(), C.dense(), symmetric=is_symmetric(square))


def _sparse_kkt(J: Matrix, C: Matrix, batch: int) -> KKT:
    if batch * sum(C.shape) < _LEAST_FOR_SCHUR or (blocks := _blocks_of(J)) is None:
        return SparseKKT(J, C, batch)
    layout = SchurLayout.of(blocks, rows := C.sparse(), is_symmetric(blocks.values, _NEARLY))
    if layout is None:
        return SparseKKT(J, C, batch)
    if layout.work > _CHEAP * (sum(C.shape) + rows.count() + blocks.count()):
        general = SparseKKT(J, C, batch)
        if (
            32 * batch * layout.storage.cells > available_memory()
            or layout.work > _DENSE_SPEED * general.work()
        ):
            return general
    return SchurKKT(blocks, rows, layout)


def _blocks_of(J: Matrix) -> BlockDiagonal | None:
    return J if isinstance(J, BlockDiagonal) else BlockDiagonal.of(J.sparse())


def is_symmetric(square: Tensor, share: float = 1e-12) -> bool:
    """Closely enough for a Cholesky factor to serve, with refinement."""
    root = square.diagonal(0, -2, -1).abs().sqrt()
    return square.equal(square.mT) or bool(
        ((square - square.mT).abs() <= share * root.unsqueeze(-2) * root.unsqueeze(-1)).all()
    )


def _diagonal_of(J: Matrix) -> Tensor | None:
    if isinstance(J, DenseMatrix):
        diagonal = J.values.diagonal(0, 1, 2)
        # The first element alone settles it for most matrices.
        if J.count() > diagonal.shape[-1] or J.values.count_nonzero() > diagonal.count_nonzero():
            return None
        return diagonal
    if isinstance(J, BlockDiagonal):
        return J.values.flatten(1) if J.width == 1 else None
    return J.times(J.values.new_ones(1, J.shape[0])) if torch.equal(J.rows, J.columns) else None


def add(first: Matrix | ImplicitMatrix, second: Matrix | ImplicitMatrix) -> Matrix | ImplicitMatrix:
    if not isinstance(first, ImplicitMatrix) and not isinstance(second, ImplicitMatrix):
        return assemble([(0, 0, first), (0, 0, second)], first.shape)

    def multiply(vector: Tensor, transposed: bool) -> Tensor:
        one, other = (
            part.transposed_times(vector) if transposed else part.times(vector) for part in (first, second)
        )
        return one + other

    like = (first if isinstance(first, ImplicitMatrix) else second).row_sizes  # type: ignore[union-attr]
    return ImplicitMatrix.probed(multiply, like)


def is_definite(J: Matrix, margin: float) -> bool:
    """Whether J + Jᵀ is positive definite by this share of its diagonal, or, if sparse, dominated by it."""
    if isinstance(J, SparseMatrix) and J.shape[0] > _MOST_DENSE_IN_BATCH:
        ones, sizes = J.values.new_ones(1, J.shape[0]), J.map(torch.abs)
        diagonal = J.map(lambda values: values * (J.rows == J.columns)).times(ones)
        return bool((diagonal > (1 + margin) * (sizes.times(ones) + sizes.transposed_times(ones)) / 4).all())
    square = J.dense()
    doubled = square + square.mT
    # The symmetric part of a nearly skew matrix may be all rounding.
    doubled.diagonal(0, 1, 2).mul_(1 - margin).sub_(margin * (square - square.mT).abs().amax(-1))
    return not torch.linalg.cholesky_ex(doubled.mT).info.any()
