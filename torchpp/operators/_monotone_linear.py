"""A learned affine map."""

import torch
from torch import Tensor

from torchpp.operators._learned import Learned, random_weight


class MonotoneLinear(Learned):
    """z ↦ (LLᵀ + S − Sᵀ + modulus·I)z + b + Wc. Every monotone affine map has this form.

    It maps z `(..., dimension)`, with a context `(..., context_size)` if it has one, to `(..., dimension)`.

    Args:
        dimension: The length of z.
        context_size: The length of the context c; 0 for none.
        modulus: ⟨F(x) − F(y), x − y⟩ ≥ modulus·‖x − y‖². If positive, the solution exists and is unique.
        device: Of the weights, as for `nn.Linear`.
        dtype: Likewise.

    Example:
        ```python
        import torch, torchpp

        operator = torchpp.operators.MonotoneLinear(4, context_size=2, modulus=0.1)
        problem = torchpp.Inclusion(operator.given(torch.randn(8, 2)), torchpp.sets.NonNegative())
        print(torchpp.solve(problem).point.shape)  # (8, 4)
        ```
    """

    def __init__(
        self,
        dimension: int,
        *,
        context_size: int = 0,
        modulus: float = 0.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(dimension, context_size, modulus, device, dtype)
        self.skew = random_weight(self.dimension, self.dimension, self.factor, 0.25)

    def _linear_weights(self) -> list[Tensor]:
        return [self.factor, self.skew]
