"""The simplex."""

import torch
from torch import Tensor


def project_on_simplex(z: Tensor, radius: Tensor | float = 1.0) -> Tensor:
    """The nearest point of {x ≥ 0, Σx = radius} along the last dimension."""
    # The shift keeps the radius from being rounded away beside large entries; the clamp removes -inf.
    z = (z - z.amax(-1, keepdim=True).detach()).clamp(min=-2 * radius)
    sums = z.sort(-1, descending=True).values.cumsum(-1)
    counts = torch.arange(1, z.shape[-1] + 1, dtype=z.dtype, device=z.device)
    threshold = ((sums - radius) / counts).amax(-1, keepdim=True)
    return (z - threshold).relu()
