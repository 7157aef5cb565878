"""The linear system of an interior-point step on a matrix game."""

import math

import torch
from torch import Tensor

from torchpp._batch import dot, times


class NewtonSystem:
    """Solves  dx/p − A·dy = r + const,  Aᵀ·dx + dy/q = s + const,  Σdx = Σdy = 0,  for weights p, q > 0.

    Taking weighted means out of A removes the two constraints. Scaling by √p and √q then leaves
    [[I, −C], [Cᵀ, I]], and eliminating the larger player leaves I + CCᵀ. Its Cholesky factor is quick, but
    squares the condition number; the `careful` QR factors of [Cᵀ; I] do not.
    """

    def __init__(self, payoffs: Tensor, weights: Tensor, careful: bool) -> None:
        n, m = payoffs.shape[-2:]
        self._sizes = [n, m]
        self._swapped = n > m
        p, q = self._order(weights)
        if self._swapped:
            payoffs = payoffs.mT
        self._shares = p / p.sum(-1, keepdim=True), q / q.sum(-1, keepdim=True)
        self._roots = p.sqrt(), q.sqrt()
        self._coupling = self._couple(payoffs)
        self._careful = careful
        if careful:
            identity = torch.diag_embed(torch.ones_like(p))
            self._factor = torch.linalg.qr(torch.cat([self._coupling.mT, identity], -2)).Q
            self.reliable = torch.ones_like(p[:, :1], dtype=torch.bool)
        else:
            gram = _lower_gram(self._coupling)
            diagonal = gram.diagonal(dim1=-2, dim2=-1).add_(1)
            self._factor, failed = torch.linalg.cholesky_ex(gram)
            pivots = self._factor.diagonal(dim1=-2, dim2=-1).square() / diagonal
            enough_digits = pivots.amin(-1, keepdim=True) > 1e4 * torch.finfo(p.dtype).eps
            self.reliable = enough_digits & (failed == 0).unsqueeze(-1)

    def _order(self, z: Tensor) -> tuple[Tensor, Tensor]:
        x, y = z.split(self._sizes, -1)
        return (y, x) if self._swapped else (x, y)

    def _couple(self, payoffs: Tensor) -> Tensor:
        row_means = times(payoffs, self._shares[1])
        column_means = times(payoffs.mT, self._shares[0]) - dot(row_means, self._shares[0])
        centred = (payoffs - row_means.unsqueeze(-1)).sub_(column_means.unsqueeze(-2))
        # Centring leaves a null direction. A constant of the right size fills it and changes no solution.
        sample = centred.take_along_dim(self._shares[0].argmax(-1)[:, None, None], -2).squeeze(-2)
        size = dot(sample.abs(), self._shares[1]) / math.sqrt(payoffs.shape[-2])
        centred.add_(size.unsqueeze(-1))
        rows = -self._roots[0] if self._swapped else self._roots[0]
        return centred.mul_(rows.unsqueeze(-1)).mul_(self._roots[1].unsqueeze(-2))

    def solve(self, residual: Tensor) -> Tensor:
        r, s = (
            root * (part - dot(part, share))
            for part, root, share in zip(self._order(residual), self._roots, self._shares, strict=True)
        )
        if self._careful:
            top, bottom = self._factor.split([s.shape[-1], r.shape[-1]], -2)
            reduced = times(top.mT, s) + times(bottom.mT, r)
            small, large = times(bottom, reduced), s - times(top, reduced)
        else:
            reduced = (r + times(self._coupling, s)).unsqueeze(-1)
            reduced = torch.linalg.solve_triangular(self._factor, reduced, upper=False)
            small = torch.linalg.solve_triangular(self._factor.mT, reduced, upper=True).squeeze(-1)
            large = s - times(self._coupling.mT, small)
        moves = [root * part for root, part in zip(self._roots, (small, large), strict=True)]
        moves = [
            move - share * move.sum(-1, keepdim=True) for move, share in zip(moves, self._shares, strict=True)
        ]
        return torch.cat(moves[::-1] if self._swapped else moves, -1)


def _lower_gram(matrix: Tensor) -> Tensor:
    """The lower triangle of matrix @ matrixᵀ, by strips, for little over half the work."""
    n = matrix.shape[-2]
    strip = max(128, math.ceil(n / 8))
    if n <= 2 * strip:
        return matrix @ matrix.mT
    gram = matrix.new_zeros(len(matrix), n, n)
    for first in range(0, n, strip):
        last = first + strip
        gram[:, first:last, :last] = matrix[:, first:last] @ matrix[:, :last].mT
    return gram
