"""The simplex."""

import torch
from torch import Tensor

from torchpp.sets._base import ConvexSet
from torchpp.sets._checks import as_size
from torchpp.sets._storage import Values


def project_on_simplex(z: Tensor, radius: Tensor | float = 1.0) -> Tensor:
    """The nearest point of {x ≥ 0, Σx = radius} along the last dimension; a tensor radius is `(..., 1)`."""
    # The shift keeps the radius from being rounded away beside large entries.
    z = z - z.detach().amax(-1, keepdim=True)
    sums = z.detach().sort(-1, descending=True).values.cumsum(-1)
    counts = torch.arange(1, z.shape[-1] + 1, dtype=z.dtype, device=z.device)
    x = z - ((sums - radius) / counts).detach().amax(-1, keepdim=True)
    # Projecting again on the support repairs the sum's rounding, and gives the Jacobian of one face even
    # where entries tie with the threshold.
    unused = x <= 0
    x = x.masked_fill(unused, 0)
    excess = (x.sum(-1, keepdim=True) - radius) / (~unused).sum(-1, keepdim=True).clamp(min=1)
    x = (x - excess).masked_fill(unused, 0)
    return x - x.detach().clamp(max=0)


class Simplex(ConvexSet):
    """{x ∈ ℝⁿ : x ≥ 0, Σx = radius}. A tensor radius has the batch's shape."""

    def __init__(self, n: int, radius: Values = 1.0) -> None:
        super().__init__()
        self.event_shape = (as_size(n, "Simplex: n"),)
        self._store_nonnegative_scalar("radius", radius)

    def _flat_project(self, z: Tensor) -> Tensor:
        return project_on_simplex(z, self._read("radius", z).unsqueeze(-1))

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        return zeros + self._read("radius", zeros).unsqueeze(-1) / zeros.shape[-1]
