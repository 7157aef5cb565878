"""A learned nonlinear map that is not a gradient."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpp.operators._fixed_weights import derived
from torchpp.operators._learned import Bias, Learned, random_weight


def _nonexpansive(weight: Tensor) -> Tensor:
    """`weight` with its columns scaled so that its norm is at most 1.

    The row sums D of |MᵀM| make D − MᵀM diagonally dominant, so M·D^(−1/2) has norm at most 1. Unlike a
    power iteration this is a true bound, and it leaves an orthogonal matrix as it is.
    """
    sums = (weight.T @ weight).abs().sum(0)
    return weight * sums.clamp(min=torch.finfo(weight.dtype).eps).rsqrt()


def _nearly_orthogonal(weight: Tensor) -> Tensor:
    """An exactly orthogonal matrix would sit on the kink of |MᵀM|, where rounding decides the gradient."""
    return nn.init.orthogonal_(weight).add_(torch.randn_like(weight), alpha=0.01 / max(weight.shape) ** 0.5)


class MonotoneNetwork(Learned):
    """A `MonotoneLinear` map plus Vᵀ(u + N(u)), where u = Vz and N is a tanh network.

    N is 1-Lipschitz, which makes u + N(u) monotone. Its Jacobian is not symmetric, so the rotation that
    players cause each other can vary from point to point.

    It maps z `(..., dimension)`, with a context `(..., context_size)` if it has one, to `(..., dimension)`.

    Args:
        dimension: The length of z.
        hidden: The width of each layer. The first is that of u.
        context_size: The length of the context, which shifts every layer; 0 for none.
        modulus: ⟨F(x) − F(y), x − y⟩ ≥ modulus·‖x − y‖². If positive, the solution exists and is unique.
        device: Of the weights, as for `nn.Linear`.
        dtype: Likewise.

    Example:
        ```python
        import torch, torchpp

        operator = torchpp.operators.MonotoneNetwork(4, (16, 16), context_size=2, modulus=0.1)
        problem = torchpp.Inclusion(operator.given(torch.randn(8, 2)), torchpp.sets.NonNegative())
        print(torchpp.solve(problem).point.shape)  # (8, 4)
        ```
    """

    def __init__(
        self,
        dimension: int,
        hidden: Sequence[int] = (64, 64),
        *,
        context_size: int = 0,
        modulus: float = 0.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(dimension, context_size, modulus, device, dtype)
        widths, like = self._widths(hidden), self.factor
        self.skew = random_weight(self.dimension, self.dimension, like, 0.25)
        self.lift = random_weight(widths[0], self.dimension, like)
        self.biases = nn.ModuleList(Bias(width, self.context_size, like) for width in widths)
        # There is no QR in half precision.
        wide = torch.promote_types(like.dtype, torch.float32)
        self.links = nn.ParameterList(
            nn.Parameter(_nearly_orthogonal(like.new_empty(after, before, dtype=wide)).to(like.dtype))
            for before, after in zip(widths, [*widths[1:], widths[0]], strict=True)
        )

    def _linear_weights(self) -> list[Tensor]:
        return [self.factor, self.skew]

    def _rest(self, z: Tensor, context: Tensor | None) -> Tensor:
        lift = self.lift.to(z.dtype)
        u = layer = z @ lift.T
        for link, bias in zip(self.links, self.biases, strict=True):
            layer = (layer + bias(z, context)).tanh() @ derived(id(bias), _nonexpansive, [link], z).T
        # VᵀV grows with the width; the ratio keeps the map's slope near 1 at the start.
        ratio = self.dimension / (self.dimension + len(lift))
        return ratio * ((u + layer) @ lift)
