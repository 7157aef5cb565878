"""The gradient of an input-convex network."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpp.operators._learned import Bias, Learned, random_weight


def _softplus(u: Tensor) -> Tensor:
    # At torch's own threshold the function jumps by 2e-9, which float64 can see.
    return nn.functional.softplus(u, threshold=40)


def _positive(weight: Tensor, like: Tensor) -> Tensor:
    """Positive weights, in rows that sum to about 1 at the start."""
    return _softplus(weight.to(like.dtype)) / weight.shape[-1]


class ConvexGradient(Learned):
    """∇φ, where φ is a convex quadratic plus a softplus network that is convex in z.

    A layer is softplus(Uh + Vz + b + Wc), with h the layer before it and U kept positive.

    It maps z `(..., dimension)`, with a context `(..., context_size)` if it has one, to `(..., dimension)`.

    Args:
        dimension: The length of z.
        hidden: The width of each layer.
        context_size: The length of the context c; 0 for none.
        modulus: ⟨F(x) − F(y), x − y⟩ ≥ modulus·‖x − y‖². If positive, the solution exists and is unique.
        device: Of the weights, as for `nn.Linear`.
        dtype: Likewise.

    Example:
        ```python
        import torch, torchpp

        operator = torchpp.operators.ConvexGradient(4, (16, 16), context_size=2, modulus=0.1)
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
        self.inputs = nn.ParameterList(random_weight(width, self.dimension, like) for width in widths)
        self.biases = nn.ModuleList(Bias(width, self.context_size, like) for width in widths)
        self.links = nn.ParameterList(
            nn.Parameter(like.new_empty(after, before).normal_())
            for before, after in zip(widths, [*widths[1:], 1], strict=True)
        )

    def potential(self, z: Tensor, context: Tensor | None = None) -> Tensor:
        """φ(z), of shape `(...)`."""
        self._check_inputs(z, context)
        links = [_positive(link, z) for link in self.links]
        network = _softplus(self._activations(z, context, links)[-1]) @ links[-1][0]
        squares = (z @ self.factor.to(z.dtype)).square() + self.modulus * z.square()
        return self.dimension * network + (squares / 2 + self.offset(z, context) * z).sum(-1)

    def _activations(self, z: Tensor, context: Tensor | None, links: list[Tensor]) -> list[Tensor]:
        """What each layer passes to its softplus."""
        layers: list[Tensor] = []
        for depth, (weight, bias) in enumerate(zip(self.inputs, self.biases, strict=True)):
            u = z @ weight.to(z.dtype).T + bias(z, context)
            layers.append(u + _softplus(layers[-1]) @ links[depth - 1].T if layers else u)
        return layers

    def _rest(self, z: Tensor, context: Tensor | None) -> Tensor:
        # The chain rule is written out, so that the map needs no graph.
        links = [_positive(link, z) for link in self.links]
        layers = self._activations(z, context, links)
        # The dimension keeps each coordinate's share of the gradient from fading as z gets longer.
        upstream, gradient = z.new_full((1,), self.dimension), z.new_zeros(())
        for depth in reversed(range(len(layers))):
            upstream = (upstream @ links[depth]) * layers[depth].sigmoid()
            gradient = gradient + upstream @ self.inputs[depth].to(z.dtype)
        return gradient
