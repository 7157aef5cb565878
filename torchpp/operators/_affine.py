"""Affine maps."""

import torch
from torch import Tensor

from torchpp._batch import times
from torchpp._linalg.definite import dense_modulus
from torchpp.operators._base import (
    AffineForm,
    Constant,
    Map,
    Operator,
    affine_form,
    as_operator,
    modulus_of,
    summed_form,
)
from torchpp.operators._linear_maps import Opaque, Sparse, TrainedSparse
from torchpp.sets._checks import finite_cells, from_scipy
from torchpp.sets._storage import Values


class Affine(Operator):
    """z ↦ Az + b. It is monotone when A + Aᵀ is positive semidefinite.

    Args:
        matrix: A. Dense `(..., d, d)`; sparse `(d, d)`, from torch or SciPy; or a function z ↦ Az.
        offset: b, of shape `(..., d)`, or a number.
        transpose: The function z ↦ Aᵀz, where `matrix` is a function that autograd cannot follow.

    Example:
        ```python
        import torch, torchpp

        F = torchpp.operators.Affine(torch.tensor([[1.0, 1.0], [-1.0, 1.0]]), [-3.0, -1.0])
        print(torchpp.solve(torchpp.Inclusion(F)).point)  # (1, 2)
        ```
    """

    def __init__(
        self, matrix: Values | Map, offset: Values | None = None, *, transpose: Map | None = None
    ) -> None:
        super().__init__()
        if transpose is not None and not (callable(matrix) and callable(transpose)):
            raise TypeError("Affine: transpose must be a function, and goes only with a matrix that is one.")
        if callable(matrix):
            self.linear = as_operator(matrix) if transpose is None else Opaque(matrix, transpose)
        elif hasattr(matrix, "tocoo"):
            self.linear = _sparse(from_scipy(matrix))
        elif isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            self.linear = _sparse(matrix)
        else:
            self.linear = Dense(matrix)
        self._include("matrix", self.linear)
        self.constant = None if offset is None else _Offset(offset)
        if self.constant is not None:
            self._include("offset", self.constant)

    def forward(self, z: Tensor) -> Tensor:
        z = self._on_batch(z)
        return self.linear(z) if self.constant is None else self.linear(z) + self.constant(z)

    def _modulus(self) -> float | Tensor:
        return modulus_of(self.linear)

    def _affine(self, like: Tensor) -> AffineForm | None:
        if self.constant is None:
            return affine_form(self.linear, like)
        return summed_form(self.linear, self.constant, like)


class _Offset(Constant):
    _name = "Affine"


class Dense(Operator):
    _name = "Affine"
    matrix: Tensor

    def __init__(self, matrix: Values) -> None:
        super().__init__()
        shape = self._store("matrix", matrix).shape
        if len(shape) < 2 or shape[-1] != shape[-2] or 0 in shape:
            raise ValueError(f"Affine: matrix must have shape (..., d, d), not {tuple(shape)}.")
        self.dimension = shape[-1]
        self._add_batch("matrix", shape[:-2])

    def forward(self, z: Tensor) -> Tensor:
        matrix = self._read("matrix", z)
        return z @ matrix.T if matrix.ndim == 2 else times(matrix, z)

    def _modulus(self) -> Tensor:
        return dense_modulus(self.matrix)

    def _affine(self, like: Tensor) -> AffineForm | None:
        return AffineForm(self._read("matrix", like), like.new_zeros(())) if self.matrix.ndim == 2 else None


def _sparse(matrix: Tensor) -> Operator:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dense_dim() or not len(matrix):
        raise ValueError(f"Affine: a sparse matrix must have shape (d, d), not {tuple(matrix.shape)}.")
    cells = finite_cells(matrix, "Affine: matrix")
    return TrainedSparse(matrix) if matrix.requires_grad else Sparse(cells)
