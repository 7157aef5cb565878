"""`Solution.scale` of an inclusion: how large F is near a point, from a long probe."""

from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor

from torchpp._batch import largest, norm
from torchpp.operators._jacobians import OperatorJacobian

if TYPE_CHECKING:
    from torchpp._problems.general.task import InclusionTask


class ScaleEstimate(NamedTuple):
    """How large F is near a point, and how fast it changes. Zero where the probes showed nothing."""

    point: Tensor
    measured: Tensor
    slope: Tensor
    size: Tensor
    """The measured size, or 1 where that is zero."""

    @classmethod
    def of(cls, point: Tensor, size: Tensor, slope: Tensor) -> Self:
        return cls(point, size, slope, size.where(size > 0, 1.0))


def measure_scale(task: "InclusionTask", near: Tensor, sides: tuple[float, ...]) -> ScaleEstimate:
    """Call F at `near`, and at a tenth of its length downhill (side 1) or uphill (side −1)."""
    reach = norm(near).clamp(min=1)
    force = task.operator(near)
    size = norm(force).nan_to_num(0.0, 0.0)
    if (slope := task.exact_slope()) is not None:
        return ScaleEstimate.of(near, size.maximum(slope * reach).nan_to_num(), slope.expand_as(size))
    # A fixed direction with no pattern, which leaves the random generators alone.
    direction = torch.arange(1, near.shape[-1] + 1, dtype=near.dtype, device=near.device).square().cos()
    downhill = (-force / size).nan_to_num(0.0, 0.0, 0.0)
    move = 0.1 * reach * (downhill + 0.5 * direction / norm(direction))
    slope, unseen = torch.zeros_like(size), size >= 0
    for side in sides:
        aim = near + side * move
        other = task.confine(task.B, aim)
        # F may blow up at the boundary, as the gradient of a logarithm does, so stop half-way there.
        other = other.lerp(near, largest((other - aim).abs_()).sign_() / 2)
        apart = norm(other - near)
        rate = norm(task.operator(other) - force) / apart
        # Over a move that the set has cut down to rounding, the rate is noise.
        seen = rate.isfinite() & (apart > 64 * torch.finfo(near.dtype).eps * reach)
        slope, unseen = slope.maximum(rate.where(seen, 0.0)), unseen & ~seen
    if task.F is not None and not near.is_meta and unseen.any():
        # The set is too small to probe at this distance from the origin, or F has overflowed.
        local = norm(OperatorJacobian(task, near).times((direction / norm(direction)).expand_as(near)))
        slope = slope.where(~unseen, local.nan_to_num(0.0, 0.0))
    return ScaleEstimate.of(near, size.maximum(slope * reach).nan_to_num(), slope)
