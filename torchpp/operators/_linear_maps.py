"""Linear maps whose backward pass is a product with a transpose that is already at hand."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpp._linalg.definite import sparse_modulus
from torchpp._linalg.sparse import compress
from torchpp.operators._base import Map, Operator, as_operator


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, apply: Map, transpose: Map) -> Tensor:
        ctx.maps = transpose, apply
        return apply(z.detach())

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(upstream, *ctx.maps), None, None


class Opaque(Operator):
    """A function and its transpose, neither of which autograd looks into."""

    def __init__(self, apply: Map, transpose: Map) -> None:
        super().__init__()
        self.product, self.transpose = as_operator(apply), as_operator(transpose)
        self._include("matrix", self.product)

    def forward(self, z: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return self.product(z)
        return _Product.apply(z, self._constant_product, self.transpose)

    def _constant_product(self, z: Tensor) -> Tensor:
        with torch.enable_grad():
            result = self.product(z)
        if result.requires_grad:
            raise ValueError(
                "Affine: matrix uses tensors that require grad, and transpose would hide them from autograd. "
                "Leave transpose out, or detach them."
            )
        return result


class _Rows(nn.Module):
    """A CSR matrix kept as dense tensors, which unlike a sparse one can be copied and converted."""

    starts: Tensor
    columns: Tensor
    entries: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        cells, d = matrix.coalesce(), len(matrix)
        rows = compress(cells.indices()[0], cells.indices()[1], cells.values(), (d, d))
        self.register_buffer("starts", rows.crow_indices().clone())
        self.register_buffer("columns", rows.col_indices().clone())
        self.register_buffer("entries", rows.values().clone())


def _times(rows: _Rows, z: Tensor) -> Tensor:
    d = z.shape[-1]
    entries = rows.entries.to(z.dtype)
    matrix = torch.sparse_csr_tensor(rows.starts, rows.columns, entries, (d, d), check_invariants=False)
    if z.numel() == d:
        return (matrix @ z.reshape(d).contiguous()).reshape(z.shape)
    return (matrix @ z.reshape(-1, d).T.contiguous()).T.reshape(z.shape)


class Sparse(Operator):
    """A fixed sparse matrix. Its transpose is stored too, since torch's own is many times slower."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.dimension = len(matrix)
        self.rows, self.transposed = _Rows(matrix), _Rows(matrix.t())

    def forward(self, z: Tensor) -> Tensor:
        return _Product.apply(z, partial(_times, self.rows), partial(_times, self.transposed))

    def _modulus(self) -> Tensor:
        starts, columns = self.rows.starts.long(), self.rows.columns.long()
        return sparse_modulus(
            torch.repeat_interleave(starts.diff()), columns, self.rows.entries, len(starts) - 1
        )


class TrainedSparse(Operator):
    """A sparse matrix that requires grad, applied entry by entry so that autograd sees all of it."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.dimension = len(matrix)
        if isinstance(matrix, nn.Parameter):
            self.matrix = matrix
        else:
            self.register_buffer("matrix", matrix)

    def forward(self, z: Tensor) -> Tensor:
        matrix = self.matrix.to_sparse_coo().coalesce()
        rows, columns = matrix.indices()
        terms = matrix.values().to(z.dtype) * z.index_select(-1, columns)
        return torch.zeros_like(z).index_add(-1, rows, terms)

    def _modulus(self) -> Tensor:
        matrix = self.matrix.detach().to_sparse_coo().coalesce()
        rows, columns = matrix.indices()
        return sparse_modulus(rows, columns, matrix.values(), len(matrix))
