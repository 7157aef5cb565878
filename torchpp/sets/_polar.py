"""A vector's length and direction."""

from torch import Tensor


def polar(z: Tensor) -> tuple[Tensor, Tensor]:
    """‖z‖ as `(..., 1)` and z/‖z‖. At 0 both are 0, and their derivatives of every order are finite."""
    # Scaling keeps the squares from overflowing or vanishing.
    scale = z.detach().abs().amax(-1, keepdim=True)
    zero = scale == 0
    z = z / scale.masked_fill(zero, 1)
    length = z.square().sum(-1, keepdim=True).masked_fill(zero, 1).sqrt()
    return length * scale, z / length
