"""A learned convolution of images."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpp.operators._fixed_weights import derived
from torchpp.operators._shaped import ShapedLearned
from torchpp.sets._checks import as_size


def _convolve(images: Tensor, kernel: Tensor, bias: Tensor | None = None) -> Tensor:
    """Keeps the images' size, for any number of batch dimensions."""
    padding = kernel.shape[-2] // 2, kernel.shape[-1] // 2
    if images.ndim == 4:
        return nn.functional.conv2d(images, kernel, bias, padding=padding)
    output = _convolve(images.reshape(images.shape[:-3].numel(), *images.shape[-3:]), kernel, bias)
    return output.reshape(*images.shape[:-3], *output.shape[1:])


def _monotone_kernel(factor: Tensor, skew: Tensor, modulus: float) -> Tensor:
    """The kernel of LLᵀ + S − Sᵀ + modulus·I on the infinite grid.

    Zero padding takes a principal submatrix of that, so the map is monotone on an image of any size.
    """
    channels, _, height, width = factor.shape
    # A product of matrices, since cuDNN would round a convolution's operands to TF32.
    shifted = nn.functional.unfold(factor, (height, width), padding=(height - 1, width - 1))
    symmetric = (shifted.mT @ factor.flatten(1).T).mT.reshape(skew.shape)
    identity = torch.eye(channels, dtype=skew.dtype, device=skew.device)[..., None, None]
    centre = nn.functional.pad(identity, (width - 1, width - 1, height - 1, height - 1))
    return (skew - skew.transpose(0, 1).flip(2, 3) + symmetric).add(centre, alpha=modulus)


class MonotoneConv2d(ShapedLearned):
    """z ↦ (LLᵀ + S − Sᵀ + modulus·I)z + b + Wc on images `(..., channels, H, W)`, with convolutions L, S, W.

    The bracket is one zero-padded convolution of size `kernel_size`, so a call costs what `nn.Conv2d` does.

    Args:
        channels: The number of channels of z.
        kernel_size: An odd number, or a pair of them.
        modulus: ⟨F(x) − F(y), x − y⟩ ≥ modulus·‖x − y‖². If positive, the solution exists and is unique.
        context_channels: The number of channels of the context c; 0 for none. It is an image of z's size, or
            of size 1×1 to shift all pixels alike.
        device: Of the weights, as for `nn.Linear`.
        dtype: Likewise.

    Example:
        ```python
        import torch, torchpp

        operator = torchpp.operators.MonotoneConv2d(16, 3, modulus=0.1, context_channels=1)
        F = operator.given(torch.rand(4, 1, 8, 8))
        problem = torchpp.Inclusion(F, torchpp.sets.NonNegative(), shape=(16, 8, 8))
        print(torchpp.solve(problem).variables.shape)  # (4, 16, 8, 8)
        ```
    """

    _context_option = "context_channels"

    def __init__(
        self,
        channels: int,
        kernel_size: int | tuple[int, int],
        modulus: float = 0.0,
        *,
        context_channels: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        name = type(self).__name__
        channels = as_size(channels, f"{name}: channels")
        inputs = 0 if context_channels == 0 else as_size(context_channels, f"{name}: context_channels")
        sizes = kernel_size if isinstance(kernel_size, Sequence) else (kernel_size, kernel_size)
        if len(sizes) != 2 or any(as_size(size, f"{name}: kernel_size") % 2 == 0 for size in sizes):
            raise ValueError(f"{name}: kernel_size must be odd, or two odd numbers, not {kernel_size!r}.")
        if not (dtype is None or (isinstance(dtype, torch.dtype) and dtype.is_floating_point)):
            raise TypeError(f"{name}: dtype must be a floating-point dtype, not {dtype!r}.")
        super().__init__((channels, None, None), (inputs, None, None) if inputs else None, modulus)
        self.channels, self.context_channels = channels, inputs
        self.kernel_size = height, width = int(sizes[0]), int(sizes[1])

        def random_kernel(gain: float, *shape: int) -> nn.Parameter:
            kernel = torch.empty(channels, *shape, device=device, dtype=dtype)
            return nn.Parameter(kernel.normal_(std=gain / math.sqrt(math.prod(shape))))

        # By the Barvinok-Pataki bound, no larger rank would give LLᵀ any further kernel.
        rank = math.ceil(channels * math.sqrt(height * width))
        self.factor = random_kernel(0.5, rank, height // 2 + 1, width // 2 + 1)
        self.skew = random_kernel(0.25, channels, height, width)
        self.bias = nn.Parameter(self.skew.new_empty(channels).uniform_(-0.5, 0.5))
        self.context_weight = random_kernel(0.5, inputs, height, width) if inputs else None

    def forward(self, z: Tensor, context: Tensor | None = None) -> Tensor:
        """The map at `z`, for `context`, of shape `(..., context_channels, H, W)`."""
        self._batch_of(z, context)
        kernel = derived(id(self), _monotone_kernel, (self.factor, self.skew), z, self.modulus)
        if context is None or self.context_weight is None:
            return _convolve(z, kernel, self.bias.to(z.dtype))
        if context.shape[-2:] not in (z.shape[-2:], (1, 1)):
            raise ValueError(
                f"{self._name}: the context's height and width must be z's, {tuple(z.shape[-2:])}, "
                f"or (1, 1), not {tuple(context.shape[-2:])}."
            )
        return _convolve(z, kernel) + derived(
            id(self), _convolve, (context, self.context_weight, self.bias), z
        )

    def _is_monotone_by_construction(self, rank: int) -> bool:
        return rank >= len(self._sizes)

    def extra_repr(self) -> str:
        return (
            f"{self.channels}, kernel_size={self.kernel_size}, modulus={self.modulus}, "
            f"context_channels={self.context_channels}"
        )
