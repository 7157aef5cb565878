"""Monotone deep equilibrium classifiers (Winston and Kolter, 2020) on scikit-learn's digits.

The hidden state is the z ≥ 0 with 0 ∈ F(z) + N(z), for F(z) = Mz + b + Wx. A linear layer reads it out.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear, pad

from torchpp.operators import MonotoneConv2d, MonotoneLinear

BATCH = 128
Map = Callable[[Tensor], Tensor]


class Examples(NamedTuple):
    images: Tensor
    labels: Tensor


def digits() -> tuple[Examples, Examples]:
    """1,408 images to train on, and 389 to test."""
    loaded = load_digits()
    order = torch.randperm(len(loaded.target), generator=torch.Generator().manual_seed(0))
    images, labels = torch.tensor(loaded.data, dtype=torch.float32), torch.tensor(loaded.target)
    images = (images - images.mean()) / images.std()
    train, test = order[: 11 * BATCH], order[11 * BATCH :]
    return Examples(images[train], labels[train]), Examples(images[test], labels[test])


def batches(examples: Examples, epochs: int) -> Iterator[Examples]:
    generator = torch.Generator().manual_seed(1)
    for _ in range(epochs):
        for index in torch.randperm(len(examples.labels), generator=generator).split(BATCH):
            yield Examples(examples.images[index], examples.labels[index])


class Closure(NamedTuple):
    """F as a user would write it, with the weights combined once for all the calls of a step."""

    F: Map
    transposed: Map
    """The product with Mᵀ."""


class Classifier(nn.Module):
    operator: MonotoneLinear | MonotoneConv2d
    shape: tuple[int, ...]
    readout: nn.Linear

    def context(self, images: Tensor) -> Tensor:
        return images

    def closure(self, context: Tensor) -> Closure:
        raise NotImplementedError


class DenseClassifier(Classifier):
    def __init__(self, width: int, modulus: float) -> None:
        super().__init__()
        self.operator = MonotoneLinear(width, context_size=64, modulus=modulus)
        self.shape, self.readout = (width,), nn.Linear(width, 10)

    def closure(self, context: Tensor) -> Closure:
        own = self.operator
        matrix = own.factor @ own.factor.T + own.skew - own.skew.T + own.modulus * torch.eye(*self.shape)
        injected = linear(context, own.offset.weight, own.offset.bias)
        return Closure(lambda z: z @ matrix.T + injected, lambda w: w @ matrix)


class ConvolutionalClassifier(Classifier):
    def __init__(self, channels: int, modulus: float) -> None:
        super().__init__()
        self.operator = MonotoneConv2d(channels, 3, modulus, context_channels=1)
        self.shape, self.readout = (channels, 8, 8), nn.Linear(64 * channels, 10)

    def context(self, images: Tensor) -> Tensor:
        return images.reshape(-1, 1, 8, 8)

    def closure(self, context: Tensor) -> Closure:
        own = self.operator
        identity = pad(torch.eye(self.shape[0])[..., None, None], (1, 1, 1, 1))
        symmetric = conv2d(own.factor, own.factor, padding=1) + own.modulus * identity
        kernel = symmetric + own.skew - own.skew.transpose(0, 1).flip(2, 3)
        flipped = kernel.detach().transpose(0, 1).flip(2, 3).contiguous()
        injected = conv2d(context, own.context_weight, own.bias, padding=1)
        return Closure(
            lambda z: conv2d(z, kernel, padding=1) + injected, lambda w: conv2d(w, flipped, padding=1)
        )


MODELS: dict[str, Callable[[float], Classifier]] = {
    "87": lambda modulus: DenseClassifier(87, modulus),
    "256": lambda modulus: DenseClassifier(256, modulus),
    "16x8x8": lambda modulus: ConvolutionalClassifier(16, modulus),
}
