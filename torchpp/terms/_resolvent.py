"""A term given by the user's own resolvent."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpp.sets._base import ConvexSet, ProximalTerm
from torchpp.sets._checks import Shape, as_shape


class Resolvent(ProximalTerm):
    """The maximal monotone B for which `function(z, step)` is (I + step·B)⁻¹ z.

    Args:
        function: A module or a function. `z` is `(..., *shape)`, and `step` is a tensor with z's batch
            dimensions and a 1 for each of the others.
        shape: The shape of a point. By default that of `domain`, or else vectors of any length.
        domain: The closure of B's domain, if that is not everything.

    Example:
        ```python
        import torch
        from torchpp import terms

        term = terms.Resolvent(lambda z, step: z / (1 + step))
        print(term.resolvent(torch.tensor([2.0, 4.0]), step=1.0))  # (1, 2)
        ```
    """

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        *,
        shape: Shape | None = None,
        domain: ConvexSet | None = None,
    ) -> None:
        super().__init__()
        if not callable(function):
            raise ValueError(f"Resolvent: function must be callable, not {type(function).__name__}.")
        if not (domain is None or isinstance(domain, ConvexSet)):
            raise ValueError(f"Resolvent: domain must be a ConvexSet or None, not {type(domain).__name__}.")
        self.function = function
        self.domain = domain
        self.event_shape = None if shape is None else as_shape(shape, "Resolvent")
        if domain is not None:
            self._add_batch("domain", domain.batch_shape)
            if shape is None:
                self.event_shape = domain.event_shape
            elif domain.event_shape not in (None, self.event_shape):
                raise ValueError(
                    f"Resolvent: shape is {self.event_shape}, but domain's is {domain.event_shape}."
                )

    @property
    def _user_defined(self) -> bool:
        return True

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(z.shape[:-1], step.shape[:-1], self.batch_shape)
        ones = (1,) * (1 if self.event_shape is None else len(self.event_shape))
        steps = step.expand(*batch, 1).reshape((*batch, *ones)).clone()
        return self._call_user(lambda point: self.function(point, steps), z.expand(*batch, -1), "function")

    def _flat_project_to_domain(self, z: Tensor) -> Tensor:
        return z if self.domain is None else self.domain._flat_project(z)

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        return zeros if self.domain is None else self.domain._flat_centre(zeros)
