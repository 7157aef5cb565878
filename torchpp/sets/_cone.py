"""The second-order cone."""

import torch
from torch import Tensor

from torchpp.sets._base import ConvexSet
from torchpp.sets._checks import as_size
from torchpp.sets._polar import polar


class SecondOrderCone(ConvexSet):
    """{(t, x) ∈ ℝⁿ : ‖x‖₂ ≤ t}.

    Args:
        n: A point is `(..., n)`, with t first.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.SecondOrderCone(2)
        print(region.project(torch.tensor([0.0, 2.0])))  # (1, 1)
        ```
    """

    def __init__(self, n: int) -> None:
        super().__init__()
        self.event_shape = (as_size(n, "SecondOrderCone: n"),)
        if n < 2:
            raise ValueError("SecondOrderCone: n counts t too, and must be at least 2.")

    def _event_ranks(self) -> dict[str, int]:
        return {}

    def _flat_project(self, z: Tensor) -> Tensor:
        t = z[..., :1]
        length, direction = polar(z[..., 1:])
        height = (t / 2 + length / 2).relu()
        return torch.where(length < t, z, torch.cat((height, height * direction), -1))

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        return torch.cat((zeros[..., :1] + 1, zeros[..., 1:]), -1)
