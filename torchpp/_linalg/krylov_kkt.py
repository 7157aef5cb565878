"""M for a J that is known only by its products. The constraints and a diagonal for J precondition GMRES."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpp._deadline import check_deadline
from torchpp._linalg.kkt import KKT, Solve
from torchpp._linalg.krylov import gmres

_PROBES = 8
_GOAL = 1e-6
"""Callers refine, so one solve need not reach rounding."""
_MOST_PRODUCTS, _MOST_BASIS_ENTRIES = 200, 2**26


@dataclass(frozen=True, eq=False)
class ImplicitMatrix:
    multiply: Callable[[Tensor, bool], Tensor]
    """By J, or by Jᵀ if the flag is set."""
    row_sizes: Tensor
    """Estimates of the rows' lengths."""

    @classmethod
    def probed(cls, multiply: Callable[[Tensor, bool], Tensor], like: Tensor) -> Self:
        generator = torch.Generator().manual_seed(0)
        signs = torch.randn(_PROBES, like.shape[-1], generator=generator, device="cpu").sign().to(like)
        # Probes that sum to zero hardly see a few large directions, which GMRES removes in as many steps.
        signs = signs - signs.mean(-1, keepdim=True)
        products = torch.stack([multiply(probe.expand_as(like), False) for probe in signs])
        return cls(multiply, products.square().mean(0).sqrt())

    def times(self, vectors: Tensor) -> Tensor:
        return self.multiply(vectors, False)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return self.multiply(vectors, True)


class KrylovKKT(KKT):
    def __init__(self, J: ImplicitMatrix, approximation: KKT) -> None:
        """`approximation` has `J.row_sizes` on a diagonal in place of J."""
        self._J, self.approximation = J, approximation
        self.pivots = approximation.pivots

    def times(self, w: Tensor, transposed: bool = False) -> Tensor:
        J = self._J
        z = w[:, : J.row_sizes.shape[-1]]
        rest = J.multiply(z, transposed) - J.row_sizes * z
        return self.approximation.times(w, transposed) + pad(rest, (0, w.shape[-1] - z.shape[-1]))

    def absolute_times(self, w: Tensor) -> Tensor:
        return self.approximation.absolute_times(w)

    def row_maxima(self, w: Tensor) -> Tensor:
        return self.approximation.row_maxima(w)

    def factor(self, diagonal: Tensor, units: Tensor) -> Solve:
        precondition = self.approximation.factor(diagonal, units)
        # In these units the preconditioned matrix is near the identity in every row that J reaches.
        sizes = (self.absolute_times(units) / units + diagonal).sqrt()
        limit = max(10, min(_MOST_PRODUCTS, _MOST_BASIS_ENTRIES // diagonal.numel()))
        n = self._J.row_sizes.shape[-1]

        def solve(right: Tensor, transposed: bool = False) -> Tensor:
            def multiply(vector: Tensor) -> Tensor:
                check_deadline()
                z = precondition(vector * sizes, transposed)[:, :n]
                rest = self._J.multiply(z, transposed) - self._J.row_sizes * z
                return vector + pad(rest, (0, vector.shape[-1] - n)) / sizes

            found = gmres(multiply, right / sizes, torch.full_like(right[:, :1], _GOAL), limit)
            return precondition(found.solution * sizes, transposed)

        return solve
