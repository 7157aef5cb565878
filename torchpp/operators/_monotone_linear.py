"""A learned affine map."""

import torch
from torch import Tensor

from torchpp.operators._learned import Learned, random_weight


class MonotoneLinear(Learned):
    """z ↦ (LLᵀ + S − Sᵀ + modulus·I)z + b + Wc. Every monotone affine map has this form.

    Args:
        dimension: The length of z.
        context_size: The length of the context c; 0 for none.
        modulus: ⟨F(x) − F(y), x − y⟩ ≥ modulus·‖x − y‖². If positive, the solution exists and is unique.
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
