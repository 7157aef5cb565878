"""Upper bounds on the operator norms of linear maps. None is an estimate, and none grows with the image."""

import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from torchpp.operators._weight_cache import WeightCache

# A convolution has a matrix for each frequency, so it gets one round fewer than a dense layer.
_DENSE_ROUNDS = 4
_CONVOLUTION_ROUNDS = 3
# For each unit of a kernel's width. The gaps between the frequencies then cost 2% in each dimension.
_FREQUENCIES = 8


def _widened(weight: Tensor) -> Tensor:
    return weight.to(torch.promote_types(weight.dtype, torch.float32))


def _by_largest_entry(matrices: Tensor) -> tuple[Tensor, Tensor]:
    largest = matrices.detach().abs().amax((-2, -1)).clamp(min=torch.finfo(matrices.dtype).tiny)
    return matrices * largest.reciprocal()[..., None, None], largest


def _gram_power(matrices: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """P of trace 1 and r, with (MMᴴ)^m = r^(2m)·P for m = 4^rounds.

    The traces of such powers are Schatten norms, which bound the largest singular value from above and are
    smooth where singular values tie (Delattre, Barthélemy, Araujo and Allauzen, 2023). The scalings cancel
    exactly, so they need no gradient.
    """
    power, factors = matrices @ matrices.mH, []
    for done in range(rounds + 1):
        power = torch.linalg.matrix_power(power, 4) if done else power
        trace = power.detach().diagonal(0, -2, -1).real.sum(-1).clamp(min=torch.finfo(power.dtype).tiny)
        power = power * trace.reciprocal()[..., None, None]
        factors.append(trace ** (0.5 / 4**done))
    return power, torch.stack(factors).prod(0)


def matrix_norm(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The Schatten norm of order 514, which is from σ to rank^(1/514)·σ, and its gradient."""
    if len(matrix) > matrix.shape[1]:
        norm, gradient = matrix_norm(matrix.T)
        return norm, gradient.T
    unit, largest = _by_largest_entry(_widened(matrix))
    (power, root), order = _gram_power(unit, _DENSE_ROUNDS), 4**_DENSE_ROUNDS + 1
    product = power @ unit
    trace = (product * unit).sum().clamp(min=torch.finfo(unit.dtype).eps)
    norm = root ** (1 - 1 / order) * trace ** (0.5 / order)
    return largest * norm, product * (norm / trace)


def _matrix_norms(matrices: Tensor) -> Tensor:
    """The Schatten norms of order 256 of a batch of real or complex matrices."""
    unit, largest = _by_largest_entry(matrices if matrices.shape[-2] <= matrices.shape[-1] else matrices.mT)
    power, root = _gram_power(unit, _CONVOLUTION_ROUNDS)
    trace = (power * power.conj()).real.sum((-2, -1)).clamp(min=torch.finfo(unit.dtype).eps)
    return largest * root * trace ** (0.25 / 4**_CONVOLUTION_ROUNDS)


def convolution_norm(kernel: Tensor, strides: Sequence[int], cache: WeightCache, slot: Hashable) -> Tensor:
    """For a kernel `(groups, out, in, *size)` with zero padding, on an image of any size.

    The norm on the infinite grid is the largest over all frequencies of the norm of the kernel's transform.
    That is a trigonometric polynomial of degree (size − 1)/2, which by M. Riesz's lemma falls from its peak
    no faster than a cosine does. So its values at finitely many frequencies bound it everywhere.
    """
    kernel = _without_strides(_widened(kernel), strides)
    widths = [size - 1 for size in kernel.shape[3:] if size > 1]
    kernel = kernel.reshape(*kernel.shape[:3], *(width + 1 for width in widths))
    if not widths:
        return _matrix_norms(kernel).amax()
    # Only the peak has a gradient, so the backward pass need not visit the other frequencies.
    peak = cache.get((slot, "peak"), _peak, [kernel.detach()])
    norm = _matrix_norms(_spectrum(kernel).index_select(0, peak))[0]
    return norm / math.cos(math.pi / (2 * _FREQUENCIES)) ** len(widths)


def _without_strides(kernel: Tensor, strides: Sequence[int]) -> Tensor:
    """A stride s is a stride of 1 on s times the channels, each of which holds every sth pixel."""
    for dim, stride in enumerate(strides, 3):
        if (phases := min(stride, kernel.shape[dim])) > 1:
            padding = [0, 0] * (kernel.ndim - 1 - dim) + [0, -kernel.shape[dim] % phases]
            kernel = nn.functional.pad(kernel, padding).unflatten(dim, (-1, phases))
            kernel = kernel.movedim(dim + 1, 3).flatten(2, 3)
    return kernel


def _spectrum(kernel: Tensor) -> Tensor:
    """One matrix `(out, in)` for each group and frequency."""
    grid = [_FREQUENCIES * (size - 1) for size in kernel.shape[3:]]
    return torch.fft.rfftn(kernel, grid).flatten(3).movedim(3, 0).flatten(0, 1)


def _peak(kernel: Tensor) -> Tensor:
    return _matrix_norms(_spectrum(kernel).contiguous()).argmax(0, keepdim=True)


@lru_cache(maxsize=256)
def nonnegative_norm(
    function: Callable[..., Tensor], shape: torch.Size, args: Any, kwargs: tuple[tuple[str, Any], ...]
) -> float:
    """For a fixed linear map A with no negative entry: ‖A‖² is at most the largest row sum of AᵀA."""

    def measure() -> float:
        ones = torch.ones(shape, dtype=torch.float64, device="cpu", requires_grad=True)
        image = function(ones, *args, **dict(kwargs))
        (sums,) = torch.autograd.grad(image, ones, image.detach())
        return math.sqrt(sums.max()) if sums.numel() else 0.0

    # A new thread is outside the caller's grad mode, torch.func transforms and activation checkpointing.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(measure).result()
