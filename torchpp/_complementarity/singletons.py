"""Equations a·Δ = 0 with one free unknown, which hold it at zero. A solve is much cheaper without them."""

import torch
from torch import Tensor

from torchpp._linalg.matrices import FrozenSparse, Matrix, SparseMatrix

_MOST_ROUNDS = 50


class Singletons:
    """`free` and `equations` are masks. Holding one unknown may leave another alone in its row."""

    def __init__(self, matrix: Matrix, free: Tensor, equations: Tensor) -> None:
        self.held = torch.zeros_like(free)
        self._rounds: list[tuple[Tensor, Tensor]] = []
        if not isinstance(matrix, SparseMatrix):
            return
        self._matrix = FrozenSparse.of(matrix)
        self._pattern = pattern = self._matrix.map(lambda values: (values != 0).double())
        for _ in range(_MOST_ROUNDS):
            remaining = (free & ~self.held).double()
            if not (rows := equations & (pattern.times(remaining) == 1)).any():
                break
            counts = pattern.transposed_times(rows.double()).mul_(remaining)
            self._rounds.append((rows, counts))
            self.held = self.held | (counts > 0)

    def balance(self, force: Tensor, multipliers: Tensor) -> Tensor:
        """Add those of the equations, so that force + matrixᵀ·multipliers is zero on the held unknowns."""
        for rows, counts in reversed(self._rounds):
            shares = ((force + self._matrix.transposed_times(multipliers)) / counts).where(counts > 0, 0.0)
            entries = self._matrix.times(counts.sign())
            multipliers = multipliers - (self._pattern.times(shares) / entries).where(rows, 0.0)
        return multipliers
