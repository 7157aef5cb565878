"""Dense Schur complements. Making one factors it, with no host sync. Vectors are rows, `(batch, 1, n)`."""

import math
from typing import Literal

import torch
from torch import Tensor, baddbmm, bmm
from torch.linalg import solve_triangular

from torchpp._linalg import portable

_LEAST_PIVOT = 1e4
"""In roundings of its diagonal entry. A smaller pivot has fewer than four correct digits."""


class Cholesky:
    """Of a positive definite matrix, of which only the lower triangle is read."""

    def __init__(self, matrix: Tensor) -> None:
        self._lower, self._failed = torch.linalg.cholesky_ex(matrix)
        self._upper = self._lower.mT

    def solve(self, right: Tensor) -> Tensor:
        half = solve_triangular(self._upper, right, upper=True, left=False)
        return solve_triangular(self._lower, half, upper=False, left=False)

    def reliable(self, diagonal: Tensor) -> Tensor:
        """`diagonal` is the matrix's."""
        pivots = self._lower.diagonal(0, -2, -1).square() / diagonal
        return (pivots.amin(-1) > _LEAST_PIVOT * torch.finfo(pivots.dtype).eps) & (self._failed == 0)


class SkewSystem:
    """[[I, −C], [Cᵀ, I]], by eliminating the larger block. `reliable` is false where the factors failed.

    The Cholesky factor of I + CCᵀ is fastest, but squares the condition number. The QR factors of [Cᵀ; I] and
    the LU factors of the whole matrix do not.
    """

    def __init__(self, coupling: Tensor, factors: Literal["cholesky", "qr", "lu"]) -> None:
        batch, n, m = coupling.shape
        self._factors, self._swapped = factors, n > m and factors != "lu"
        self._coupling = C = -coupling.mT if self._swapped else coupling
        if factors == "cholesky":
            gram = lower_product(C, C.mT)
            diagonal = gram.diagonal(0, -2, -1).add_(1)
            self._cholesky = Cholesky(gram)
            self.reliable = self._cholesky.reliable(diagonal).view(-1, 1, 1)
        elif factors == "qr":
            self._q, _ = portable.qr(torch.cat([C.mT, torch.diag_embed(torch.ones_like(C[..., 0]))], -2))
            self.reliable = C.new_ones(batch, 1, 1, dtype=torch.bool)
        else:
            matrix = torch.diag_embed(C.new_ones(batch, n + m))
            matrix[:, :n, n:], matrix[:, n:, :n] = -C, C.mT
            self._lu, self._pivots, failed = torch.linalg.lu_factor_ex(matrix)
            self.reliable = (failed == 0).view(-1, 1, 1)

    def solve(self, r: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        if self._swapped:
            r, s = s, r
        if self._factors == "cholesky":
            u = self._cholesky.solve(baddbmm(r, s, self._coupling.mT))
            w = baddbmm(s, u, self._coupling, alpha=-1)
        elif self._factors == "qr":
            top, bottom = self._q.split([s.shape[-1], r.shape[-1]], -2)
            reduced = baddbmm(bmm(s, top), r, bottom)
            u, w = bmm(reduced, bottom.mT), baddbmm(s, reduced, top.mT, alpha=-1)
        else:
            both = portable.lu_solve(self._lu, self._pivots, torch.cat([r, s], -1).mT).mT
            u, w = both.split([r.shape[-1], s.shape[-1]], -1)
        return (w, u) if self._swapped else (u, w)


def lower_product(left: Tensor, right: Tensor) -> Tensor:
    """The lower triangle of a square product, by strips, for little over half the work."""
    n = left.shape[-2]
    strip = max(128, math.ceil(n / 8))
    if n <= 2 * strip:
        return bmm(left, right)
    product = left.new_zeros(len(left), n, n)
    for first in range(0, n, strip):
        last = first + strip
        product[:, first:last, :last] = bmm(left[:, first:last], right[..., :last])
    return product
