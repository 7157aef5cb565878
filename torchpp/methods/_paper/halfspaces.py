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

    to_corner, to_h = depth / across_squared, depth / normal_squared
    only_h = to_corner * slope > 1
    parallel = across_squared <= (16 * limits.eps) ** 2 * normal_squared
    no_corner = only_h | parallel | (to_h * depth <= rounding**2 * x_squared)
    weight = to_h.addcdiv(along * only_h, normal_squared).where(no_corner, to_corner)
    point = anchor.where(only_h, x).addcmul_(weight, normal.where(no_corner, across), value=-1)
    return Projection(
        point, lambda: (weight, (1 - weight * slope).masked_fill_(no_corner, 1).masked_fill_(only_h, 0))
    )


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """`dot` in one call."""
    return torch.bmm(a.unsqueeze(-2), b.unsqueeze(-1)).squeeze(-1)
