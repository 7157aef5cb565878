"""Bounds on each coordinate."""

import math

import torch
from torch import Tensor

from torchpp._complementarity.feasible_set import between
from torchpp.sets._base import ConvexSet, Reduction
from torchpp.sets._checks import Shape, refuse
from torchpp.sets._storage import Values


def check_bounds(lower: Tensor, upper: Tensor, owner: str) -> None:
    if all(bound.ndim == 0 and bound.is_cpu for bound in (lower, upper)) and lower < upper:
        return
    refuse(lower == math.inf, f"{owner} is empty: lower is +inf")
    refuse(upper == -math.inf, f"{owner} is empty: upper is -inf")
    if not (lower.is_meta or upper.is_meta):
        # In the coarser dtype, so that a float32 0.1 and the literal 0.1 are equal.
        dtype = min(lower.dtype, upper.dtype, key=lambda dtype: dtype.itemsize)
        refuse(lower.to("cpu", dtype) > upper.to("cpu", dtype), f"{owner} is empty: lower is above upper")


class Box(ConvexSet):
    """{x : lower ≤ x ≤ upper}. Bounds may be infinite.

    Scalar bounds fit vectors of any length. Otherwise the last dimension of the bounds is the event,
    unless `shape` is given: then they broadcast against `(..., *shape)`.

    Args:
        lower: A number, or one for each coordinate, `(..., d)`.
        upper: Likewise.
        shape: That of a point, without the batch.

    Example:
        ```python
        import torch, torchpp

        print(torchpp.sets.Box(-1.0, 1.0).project(torch.tensor([2.0, 0.5])))  # (1, 0.5)
        ```
    """

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Values, upper: Values, *, shape: Shape | None = None) -> None:
        super().__init__()
        self._store("lower", lower, infinite=True)
        self._store("upper", upper, infinite=True)
        self._fit_coordinates(shape, "lower", "upper")
        self._check_not_empty()

    def _check_not_empty(self) -> None:
        check_bounds(self.lower, self.upper, self._name)

    def _event_ranks(self) -> dict[str, int]:
        return {"lower": self._point_rank, "upper": self._point_rank}

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self._read_coordinates("lower", like), self._read_coordinates("upper", like)

    def _flat_project(self, z: Tensor) -> Tensor:
        lower, upper = self._bounds(z)
        # Unlike clamp, this has derivative 0 in a coordinate that equal bounds fix.
        return torch.where(z <= lower, lower, torch.where(z >= upper, upper, z))

    def _tie(self, values: Tensor, reduce: Reduction) -> Tensor:
        return values

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        return between(*self._bounds(zeros), zeros.new_zeros(())) + zeros


class NonNegative(Box):
    """{x : x ≥ 0}. Without `shape` it fits vectors of any length.

    Args:
        shape: That of a point, without the batch.

    Example:
        ```python
        import torch, torchpp

        print(torchpp.sets.NonNegative().project(torch.tensor([-2.0, 0.5])))  # (0, 0.5)
        ```
    """

    def __init__(self, shape: Shape | None = None) -> None:
        super().__init__(0.0, math.inf, shape=shape)
