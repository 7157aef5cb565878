"""Problems whose answers are known without the solver."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

COURNOT = torch.tensor(
    [36.932510816, 41.818141660, 43.706578522, 42.659239743, 39.178952517], dtype=torch.float64
)


def vector(*entries: float) -> Tensor:
    return torch.tensor(entries, dtype=torch.float64)


def normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def cournot(q: Tensor) -> Tensor:
    assert (q >= 0).all(), "called outside the set"
    total = q.sum(-1, keepdim=True)
    price = (5000 / total) ** (1 / 1.1)
    marginal = q.new_tensor([10, 8, 6, 4, 2]) + (q / 5) ** (1 / q.new_tensor([1.2, 1.1, 1, 0.9, 0.8]))
    return marginal - price + q * price / (1.1 * total)


class Face(NamedTuple):
    """A nonlinear F whose solutions in the box [−1, 1] are its points with Az = c."""

    F: Callable[[Tensor], Tensor]
    anchor: Tensor
    nearest: Tensor
    other: Tensor


def face(dimension: int, rank: int) -> Face:
    A, turn = normal(rank, dimension) / dimension**0.5, normal(rank, rank, seed=1) / rank**0.5
    other, anchor = 0.8 * normal(dimension, seed=2).tanh(), 1.5 * normal(dimension, seed=3)

    def F(z: Tensor) -> Tensor:
        h = (z - other.to(z)) @ A.T.to(z)
        return (h.sinh() + h**3 + h @ (turn - turn.T).to(z)) @ A.to(z)

    # Dykstra's alternating projections.
    inverse, z, carry = torch.linalg.pinv(A), anchor, 0
    for _ in range(1500):
        shifted = z - inverse @ (A @ (z - other)) + carry
        z = shifted.clamp(-1, 1)
        carry = shifted - z
    assert (A @ (z - other)).norm() < 1e-10
    return Face(F, anchor, z, other)


class Counted:
    """Counts the calls of F itself."""

    def __init__(self, F: Callable[[Tensor], Tensor]) -> None:
        self.F, self.calls = F, 0

    def __call__(self, z: Tensor) -> Tensor:
        self.calls += 1
        return self.F(z)
