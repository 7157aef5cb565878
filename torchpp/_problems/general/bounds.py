"""A box's bounds on the flat batch. The box's own projection is many times slower than a clamp."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torchpp.sets._box import Box, NonNegative


class FlatBounds(NamedTuple):
    lower: Tensor
    upper: Tensor | None
    """None if it is infinite."""
    interval: tuple[float, float] | None
    """The two as numbers, if all coordinates share them and they are constants."""

    @classmethod
    def of(cls, B: object, points: Tensor) -> Self | None:
        """None unless B is a box. `points` have the user's batch shape."""
        if not isinstance(B, Box) or type(B) not in (Box, NonNegative) or points.is_meta:
            return None
        lower, upper = (
            bound.detach() if bound.ndim < 2 else bound.detach().expand_as(points).flatten(0, -2)
            for bound in B._bounds(points)
        )
        if lower.ndim or upper.ndim or B._literals != {"lower", "upper"}:
            return cls(lower, None if upper.isposinf().all() else upper, None)
        least, most = (float(bound) for bound in (B.lower, B.upper))
        return cls(
            lower,
            None if most == math.inf else upper,
            (least, most) if _fits(least, most, lower.dtype) else None,
        )

    def inside(self, z: Tensor) -> Tensor:
        """1 for a coordinate that is strictly within its bounds, and else 0."""
        room = z - self.lower if self.upper is None else (z - self.lower).minimum(self.upper - z)
        return room.sign_().clamp_(min=0)

    def clamped(self, z: Tensor) -> Tensor | None:
        """None where only the box's own projection has the right dtype or derivative."""
        if z.dtype != self.lower.dtype:
            return None
        if not torch.is_grad_enabled():
            if self.interval is not None:
                return z.clamp(*self.interval)
            # On a CPU two calls are faster than one clamp by tensors.
            if self.upper is not None and not z.is_cpu:
                return z.clamp(self.lower, self.upper)
            return z.maximum(self.lower) if self.upper is None else z.maximum(self.lower).minimum(self.upper)
        # Unlike a clamp, this has derivative 0 on a bound.
        return None if self.interval is None else nn.functional.hardtanh(z, *self.interval)


def _fits(least: float, most: float, dtype: torch.dtype) -> bool:
    """torch refuses a finite number that overflows the dtype."""
    return least < most and not any(torch.finfo(dtype).max < abs(end) < math.inf for end in (least, most))
