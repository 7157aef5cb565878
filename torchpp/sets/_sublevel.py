"""Sets given by convex functions."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchpp.sets._base import ProximalTerm
from torchpp.sets._checks import Shape, as_shape
from torchpp.sets._row_set import RowSet
from torchpp.sets._rows import Curved, Frame, Rows


class Sublevel(RowSet):
    """{x : g(x) ≤ 0}.

    Args:
        g: A module or a function `(..., *shape) -> (..., k)`, or `(...)` for one constraint. Each entry is
            convex and twice differentiable by autograd, and some point makes them all negative.
        shape: That of a point. Without it the set fits vectors of any length.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.Sublevel(lambda x: x.square().sum(-1) - 1)
        print(region.project(torch.tensor([0.0, 3.0])))  # (0, 1)
        ```
    """

    def __init__(self, g: Callable[[Tensor], Tensor], shape: Shape | None = None) -> None:
        super().__init__()
        if isinstance(g, ProximalTerm) or not callable(g):
            raise TypeError(f"Sublevel: g must be a module or a function, not {type(g).__name__}.")
        self.g = g
        self.event_shape = None if shape is None else as_shape(shape, "Sublevel")

    @property
    def _user_defined(self) -> bool:
        return True

    def _call(self, frame: Frame, z: Tensor) -> Tensor:
        """From and to the flat batch, in the widest dtype."""
        event = z.shape[-1:] if self.event_shape is None else self.event_shape
        point = z.reshape((*frame.batch, *event)).to(frame.dtype, copy=True)
        values = self.g(point)
        if not isinstance(values, Tensor):
            raise TypeError(f"Sublevel: g returned {type(values).__name__}, but must return a tensor.")
        if frame.batch not in (values.shape, values.shape[:-1]) or not values.numel():
            raise ValueError(
                f"Sublevel: g returned shape {tuple(values.shape)} for a point of shape "
                f"{tuple(point.shape)}, but must return (..., k). Reduce over the last dimension only; "
                "for a batch, pass an anchor with the batch's shape."
            )
        if point.requires_grad and not values.requires_grad:
            raise ValueError(
                "Sublevel: autograd cannot follow g. Use torch operations, with no detach() or item()."
            )
        return values.reshape(math.prod(frame.batch), -1).to(z.dtype)

    def _as_rows(self, frame: Frame) -> Rows:
        with torch.no_grad():
            count = self._call(frame, torch.ones_like(frame.like)).shape[-1]
        rows = Curved(range(frame.like.shape[-1]), partial(self._call, frame), count)
        return Rows((), [rows], *frame.bounds(), lambda shares: {"g": frame.shaped(shares.curved[0], count)})
