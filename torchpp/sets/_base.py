"""What the solver asks of B in 0 ∈ F(z) + B(z)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor, nn


class ProximalTerm(nn.Module, ABC):
    """A maximal monotone operator B, known through its resolvent.

    The public methods take `(..., *event_shape)`. The solver and other terms call the `_flat` ones, which
    take `(..., dimension)`, check nothing, and answer in their argument's dtype.
    """

    event_shape: tuple[int, ...] | None = None
    """The shape of one point; None for a term that fits vectors of any length."""

    @property
    def dimension(self) -> int | None:
        return None if self.event_shape is None else math.prod(self.event_shape)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @abstractmethod
    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        """(I + step·B)⁻¹ z, with `step` of shape `(..., 1)`."""

    def _flat_project_to_domain(self, z: Tensor) -> Tensor:
        """The nearest point in the closure of B's domain."""
        return z

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        """The default anchor: a point of the domain, away from its boundary where that is easy."""
        return self._flat_project_to_domain(zeros)

    def _given_tensors(self) -> Iterator[Tensor]:
        """The tensors that fix a problem's dtype and device. Python numbers fix neither."""
        yield from ()


class ConvexSet(ProximalTerm):
    """A closed convex set. As a term it is its normal cone, whose resolvent is the projection."""

    @abstractmethod
    def _flat_project(self, z: Tensor) -> Tensor: ...

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        return self._flat_project(z)

    def _flat_project_to_domain(self, z: Tensor) -> Tensor:
        return self._flat_project(z)
