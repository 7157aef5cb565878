"""Norms that act on each coordinate alone."""

import torch
from torch import Tensor

from torchpp.sets._base import ProximalTerm, Reduction
from torchpp.sets._checks import Shape
from torchpp.sets._storage import Values


class Weighted(ProximalTerm):
    """A term with a weight for each coordinate."""

    def __init__(self, weight: Values = 1.0, *, shape: Shape | None = None) -> None:
        super().__init__()
        self._store("weight", weight, negative=False)
        self._fit_coordinates(shape, "weight")

    def _event_ranks(self) -> dict[str, int]:
        return {"weight": self._point_rank}

    def _tie(self, values: Tensor, reduce: Reduction) -> Tensor:
        return values


class L1Norm(Weighted):
    """Σ weightᵢ·|xᵢ|.

    Args:
        weight: Non-negative: a number, or `(..., n)`.
        shape: That of a point. Without it, numbers fit vectors of any length.

    Example:
        ```python
        import torch
        from torchpp import terms

        term = terms.L1Norm(0.5)
        print(term.resolvent(torch.tensor([2.0, -0.25]), step=1.0))  # (1.5, 0)
        ```
    """

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        threshold = step * self._read_coordinates("weight", z)
        # At a tie this takes the moving side, so that a weight of 0 has derivative 1 at z = 0.
        return torch.where(z.abs() < threshold, 0, z - threshold * z.sign())


class SquaredNorm(Weighted):
    """½ Σ weightᵢ·xᵢ².

    Args:
        weight: Non-negative: a number, or `(..., n)`.
        shape: That of a point. Without it, numbers fit vectors of any length.

    Example:
        ```python
        import torch
        from torchpp import terms

        term = terms.SquaredNorm(3)
        print(term.resolvent(torch.tensor([4.0, -8.0]), step=1.0))  # (1, -2)
        ```
    """

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        return z / (1 + step * self._read_coordinates("weight", z))
