"""Balls of the 2-norm and the 1-norm."""

import torch
from torch import Tensor

from torchpp.sets._base import ConvexSet
from torchpp.sets._checks import Shape
from torchpp.sets._polar import polar
from torchpp.sets._simplex import project_on_simplex
from torchpp.sets._storage import Values


class NormBall(ConvexSet):
    """The parameters that all balls share."""

    def __init__(self, radius: Values = 1.0, *, centre: Values = 0.0, shape: Shape | None = None) -> None:
        super().__init__()
        self._store_nonnegative_scalar("radius", radius)
        self._store("centre", centre)
        self._fit_coordinates(shape, "centre")

    def _event_ranks(self) -> dict[str, int]:
        return {"radius": 0, "centre": self._point_rank}

    def _radius_and_centre(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self._read("radius", like).unsqueeze(-1), self._read_coordinates("centre", like)

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        return zeros + self._read_coordinates("centre", zeros)


class Ball(NormBall):
    """{x : ‖x − centre‖₂ ≤ radius}.

    Args:
        radius: A number, or a tensor of the batch's shape.
        centre: A number, or `(..., n)`.
        shape: That of a point. Without it, numbers fit vectors of any length.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.Ball(5)
        print(region.project(torch.tensor([6.0, 8.0])))  # (3, 4)
        ```
    """

    def _flat_project(self, z: Tensor) -> Tensor:
        radius, centre = self._radius_and_centre(z)
        length, direction = polar(z - centre)
        return torch.where(length < radius, z, centre + radius * direction)


class L1Ball(NormBall):
    """{x : ‖x − centre‖₁ ≤ radius}.

    Args:
        radius: A number, or a tensor of the batch's shape.
        centre: A number, or `(..., n)`.
        shape: That of a point. Without it, numbers fit vectors of any length.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.L1Ball(1)
        print(region.project(torch.tensor([2.0, 0.5])))  # (1, 0)
        ```
    """

    def _flat_project(self, z: Tensor) -> Tensor:
        radius, centre = self._radius_and_centre(z)
        offset = z - centre
        sizes = offset.abs()
        surface = centre + offset.sign() * project_on_simplex(sizes, radius)
        return torch.where(sizes.sum(-1, keepdim=True) < radius, z, surface)
