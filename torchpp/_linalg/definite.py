"""True lower bounds on ⟨Az, z⟩/‖z‖², the least eigenvalue of a matrix's symmetric part."""

import torch
from torch import Tensor

from torchpp._batch import widen

_MOST_WORK = 512**3
"""Of batch·d³. Beyond it the eigenvalues would cost more than most solves."""


def dense_modulus(matrix: Tensor) -> Tensor:
    """For `(..., d, d)`; one number for each matrix."""
    matrix, d = widen(matrix.detach()), matrix.shape[-1]
    symmetric = (matrix + matrix.mT).div_(2).nan_to_num_(0.0, 0.0, 0.0)
    rows, diagonal = symmetric.abs().sum(-1), symmetric.diagonal(dim1=-2, dim2=-1)
    least = _gershgorin(diagonal, rows)
    if matrix.numel() * d > _MOST_WORK or matrix.dtype != torch.float64:
        return least
    rounding = 4 * d * torch.finfo(matrix.dtype).eps * rows.amax(-1)
    return least.maximum(torch.linalg.eigvalsh(symmetric)[..., 0] - rounding)


def sparse_modulus(rows: Tensor, columns: Tensor, entries: Tensor, d: int) -> Tensor:
    """For the matrix with these cells."""
    cells, place = torch.cat([rows * d + columns, columns * d + rows]).unique(return_inverse=True)
    halves = widen(entries.detach()).repeat(2) / 2
    values, row = halves.new_zeros(len(cells)).index_add_(0, place, halves), cells // d
    diagonal = values.new_zeros(d).index_add_(0, row, values * (row == cells % d))
    return _gershgorin(diagonal, values.new_zeros(d).index_add_(0, row, values.abs()))


def _gershgorin(diagonal: Tensor, rows: Tensor) -> Tensor:
    """`rows` are the sums of the entries' sizes, the diagonal's included."""
    return (diagonal + diagonal.abs() - rows * (1 + 64 * torch.finfo(rows.dtype).eps)).amin(-1)
