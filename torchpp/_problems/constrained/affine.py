"""The matrix and the offset of an operator that is built from `Affine` maps."""

import torch
from torch import Tensor

from torchpp._linalg.matrices import DenseMatrix, Matrix, SparseMatrix, assemble
from torchpp.operators._affine import Affine, Dense, _Offset
from torchpp.operators._base import Constant, _Scaled, _Sum
from torchpp.operators._linear_maps import Sparse, TrainedSparse
from torchpp.sets._rows import Frame


def affine_parts(F: object, frame: Frame) -> tuple[Matrix, Tensor] | None:
    """On the flat batch; None for any other F, a subclass included."""
    like = frame.like
    n, zero = like.shape[-1], like.new_zeros(1, like.shape[-1])
    nowhere = torch.zeros(0, dtype=torch.int64, device=like.device)
    nothing = SparseMatrix(nowhere, nowhere, zero[:, :0], (n, n))
    match F:
        case None:
            return nothing, zero
        case Constant() if type(F) in (Constant, _Offset):
            offset = frame.flat(F._read("offset", like), n)
            return nothing, -offset if F.negate else offset
        case Dense():
            return DenseMatrix(frame.flat(F._read("matrix", like), n, n)), zero
        case Sparse():
            rows = torch.repeat_interleave(F.rows.starts.diff().long())
            return SparseMatrix(
                rows, F.rows.columns.long(), F.rows.entries.to(like.dtype)[None], (n, n)
            ), zero
        case TrainedSparse():
            return frame.linear(F.matrix.to_sparse_coo().to(like.dtype), zero, equal=True).matrix, zero
        case Affine() if type(F) is Affine:
            return _sum(affine_parts(F.linear, frame), affine_parts(F.constant, frame))
        case _Sum():
            return _sum(affine_parts(F.left, frame), affine_parts(F.right, frame))
        case _Scaled() if (inner := affine_parts(F.operator, frame)) is not None:
            factor = frame.flat(F._read("factor", like).unsqueeze(-1), 1)
            return inner[0].map(lambda values: values * factor.view(-1, *[1] * (values.ndim - 1))), inner[
                1
            ] * factor
    return None


def _sum(
    first: tuple[Matrix, Tensor] | None, second: tuple[Matrix, Tensor] | None
) -> tuple[Matrix, Tensor] | None:
    if first is None or second is None:
        return None
    blocks = [(0, 0, matrix) for matrix, _ in (first, second) if matrix.values.numel()]
    return assemble(blocks, first[0].shape) if blocks else first[0], first[1] + second[1]
