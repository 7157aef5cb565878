"""The projection of the anchor on H ∩ W: the last line of the paper's Algorithm 1."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Projection(NamedTuple):
    point: Tensor
    weights: Callable[[], tuple[Tensor, Tensor]]
    """Works out the a, b ≥ 0 for which x₀ − point = a·normal + b·(x₀ − x)."""


def project_anchor(
    anchor: Tensor, x: Tensor, y: Tensor, normal: Tensor, margin: Tensor | None, rounding: float = 0.0
) -> Projection:
    """Project x₀ on H = {z : ⟨z − y, normal⟩ ≤ margin} and W = {z : ⟨z − x, x₀ − x⟩ ≤ 0}.

    The normal is λv, which has the units of z whatever the size of F. The margin is λε, or None for 0.

    Only rounding or a false cut makes H and W miss each other. Then x moves into H by the shortest way. So it
    does if it is within rounding·‖x‖ of H: a corner made by rounding can be anywhere, and x never comes back.
    """
    limits, back = torch.finfo(x.dtype), anchor - x
    rows = torch.stack([normal, back, x, x - y], -2)
    products = torch.bmm(rows, rows.mT)
    normal_squared, back_squared, x_squared, _ = (
        products.diagonal(0, -2, -1).clamp_(min=limits.tiny).split(1, -1)
    )
    _, along, _, depth = products[:, 0].split(1, -1)
    depth = (depth if margin is None else depth - margin).relu()
    slope = along / back_squared
    # Subtracting vectors keeps the angle between nearly parallel normals, which 1 − cos² would lose.
    across = normal.addcmul(slope, back, value=-1)
    across.addcmul_(_inner(across, back).div_(back_squared), back, value=-1)
    across_squared = _inner(across, across)

    to_corner = depth / across_squared
    only_h = to_corner * slope > 1
    # From x₀ where only H binds, and else from x.
    to_h = depth.addcmul(along, only_h) / normal_squared
    # This is large where the sine of the angle is below 16 roundings, or x is within rounding of H.
    doubt = ((16 * limits.eps) ** 2 * to_corner).addcdiv_(x_squared, depth, value=rounding**2)
    at_corner = (to_h > doubt).masked_fill_(only_h, False)
    weight = to_corner.where(at_corner, to_h)
    point = anchor.where(only_h, x).addcmul_(weight, across.where(at_corner, normal), value=-1)
    return Projection(
        point, lambda: (weight, (1 - weight * slope).where(at_corner, 1.0).masked_fill_(only_h, 0))
    )


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """`dot` in one call."""
    return torch.bmm(a.unsqueeze(-2), b.unsqueeze(-1)).squeeze(-1)
