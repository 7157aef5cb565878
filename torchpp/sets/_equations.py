"""Linear equations whose rows may be dependent."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchpp._batch import times
from torchpp._linalg import portable
from torchpp.sets._polar import polar


def precision(tensors: Iterable[Tensor]) -> float:
    """The relative rounding in the coarsest of `tensors`. Half precision counts as float32."""
    exact = all(tensor.dtype == torch.float64 for tensor in tensors)
    return torch.finfo(torch.float64 if exact else torch.float32).eps


def unit_rows(rows: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
    """The same constraints with rows of length 1 or 0, so that one tolerance fits all."""
    length = polar(rows.detach())[0]
    length = length.masked_fill(length == 0, 1)
    return rows / length, limits / length.squeeze(-1)


def rank_tolerance(rows: Tensor, eps: float) -> float:
    """The singular value below which unit rows, known to within `eps`, count as dependent."""
    m, n = rows.shape[-2:]
    return math.sqrt(max(m, 1)) * max(2 * eps, 8 * math.sqrt(n) * torch.finfo(rows.dtype).eps)


class Equations:
    """rows·x = limits, factorised. No row is longer than 1."""

    def __init__(self, rows: Tensor, limits: Tensor, eps: float) -> None:
        self._rows, self._limits = rows, limits
        self._cutoff = rank_tolerance(rows, eps)
        # Applied one factor at a time, the pseudo-inverse leaves a small residual at any conditioning.
        with torch.no_grad():
            self._right, values, self._left = portable.svd(rows.mT)
            self._gains = values.reciprocal().where(values > self._cutoff, 0)

    def project(self, z: Tensor) -> Tensor:
        # The second pass removes the rounding that a distant z leaves.
        x = self._correct(self._correct(z))
        if not (self._rows.requires_grad and torch.is_grad_enabled()):
            return x
        # Unlike the SVD's, this derivative is finite at repeated and at zero singular values.
        inverse = portable.pinv(self._rows, atol=self._cutoff, rtol=0.0)
        traced = z - times(inverse, times(self._rows, z) - self._limits)
        return x.detach() + (traced - traced.detach())

    def weights(self, vector: Tensor) -> Tensor:
        """The combination of the rows that is nearest to `vector`."""
        return times(self._left.mT, self._gains * times(self._right.mT, vector))

    def _correct(self, x: Tensor) -> Tensor:
        return x - times(self._right, self._gains * times(self._left, times(self._rows, x) - self._limits))
