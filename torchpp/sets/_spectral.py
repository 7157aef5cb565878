"""Sets of symmetric matrices that constrain only the eigenvalues."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpp._linalg import portable
from torchpp.sets._base import ConvexSet
from torchpp.sets._checks import as_size
from torchpp.sets._simplex import project_on_simplex
from torchpp.sets._storage import Values


class _NoDerivative(torch.autograd.Function):
    """Zero, as a function of the matrix that refuses to be differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> Tensor:
        return torch.zeros_like(matrix)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Tensor:
        raise RuntimeError("The projections on PSDCone and Spectraplex have first derivatives only.")


class _PositivePart(torch.autograd.Function):
    """The positive part of a symmetric matrix, given the eigenvectors and the eigenvalues that it keeps.

    Autograd's own rule for eigenvectors divides by zero at a repeated eigenvalue. The divided differences
    of Daleckii and Krein stay in [0, 1].
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, vectors: Tensor, values: Tensor, kept: Tensor) -> Tensor:
        return (vectors * kept.unsqueeze(-2)) @ vectors.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None, None]:
        matrix, vectors, values, kept = ctx.saved_tensors
        row, column = kept.unsqueeze(-1), kept.unsqueeze(-2)
        ratios = ((row - column) / (values.unsqueeze(-1) - values.unsqueeze(-2))).clamp(0, 1)
        slopes = torch.where((row > 0) == (column > 0), (row > 0).to(kept.dtype), ratios)
        gradient = vectors @ (slopes * (vectors.mT @ cotangent @ vectors)) @ vectors.mT
        # The eigenvectors are constants here, so a second derivative in the matrix would be wrong.
        return gradient + _NoDerivative.apply(matrix), None, None, None


def _symmetric(matrix: Tensor) -> Tensor:
    return matrix / 2 + matrix.mT / 2


class SpectralSet(ConvexSet):
    """A set of symmetric matrices, inside the space of all n×n matrices."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self._n = as_size(n, f"{self._name}: n")
        self.event_shape = (self._n, self._n)

    def _event_ranks(self) -> dict[str, int]:
        return {}

    def _identity(self, like: Tensor) -> Tensor:
        return torch.eye(self._n, dtype=like.dtype, device=like.device)

    def _project_symmetric(self, matrix: Tensor, vectors: Tensor, values: Tensor) -> Tensor:
        raise NotImplementedError

    def _flat_project(self, z: Tensor) -> Tensor:
        # One NaN would make eigh raise for the whole batch.
        finite = z.isfinite().all(-1, keepdim=True)
        matrix = _symmetric(z.where(finite, 0).unflatten(-1, (self._n, self._n)))
        values, vectors = portable.eigh(matrix.detach())
        answer = _symmetric(self._project_symmetric(matrix, vectors, values))
        return answer.flatten(-2).where(finite, math.nan)


class PSDCone(SpectralSet):
    """The symmetric positive semidefinite n×n matrices.

    Args:
        n: A point is `(..., n, n)`, and flat in a problem with no `shape`.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.PSDCone(2)
        print(region.project(torch.tensor([[1.0, 0.0], [0.0, -1.0]])))  # diag(1, 0)
        ```
    """

    def _project_symmetric(self, matrix: Tensor, vectors: Tensor, values: Tensor) -> Tensor:
        return _PositivePart.apply(matrix, vectors, values, values.clamp(min=0))

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        return zeros + self._identity(zeros).flatten()


class Spectraplex(SpectralSet):
    """The symmetric positive semidefinite n×n matrices of a given trace.

    Args:
        n: A point is `(..., n, n)`, and flat in a problem with no `shape`.
        trace: A number, or a tensor of the batch's shape.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.Spectraplex(2)
        print(region.project(torch.eye(2)))  # diag(0.5, 0.5)
        ```
    """

    def __init__(self, n: int, trace: Values = 1.0) -> None:
        super().__init__(n)
        self._store_nonnegative_scalar("trace", trace)

    def _event_ranks(self) -> dict[str, int]:
        return {"trace": 0}

    def _project_symmetric(self, matrix: Tensor, vectors: Tensor, values: Tensor) -> Tensor:
        trace = self._read("trace", matrix).unsqueeze(-1)
        kept = project_on_simplex(values, trace.detach())
        # The answer is the positive part of matrix − θI. Only θ's derivative is needed: that of the mean
        # of the eigenvalues in use, less their share of the trace.
        used = kept > 0
        in_use = (vectors * (matrix @ vectors)).sum(-2).where(used, 0).sum(-1, keepdim=True)
        theta = (in_use - trace) / used.sum(-1, keepdim=True).clamp(min=1)
        shifted = matrix - theta.unsqueeze(-1) * self._identity(matrix)
        return _PositivePart.apply(shifted, vectors, values, kept)

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        return zeros + self._identity(zeros).flatten() * self._read("trace", zeros).unsqueeze(-1) / self._n
