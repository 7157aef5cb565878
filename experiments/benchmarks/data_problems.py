"""The problems of `experiments.benchmarks.data`, made from the digits that come with scikit-learn."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional

SIDE = 28
GROUP_SHARES = (0.5, 0.25, 0.15, 0.07, 0.03)
GROUP_ANGLES = (0.0, 0.15, -0.15, 0.3, -0.3)
RIDGE = 1e-3
CVAR_LEVEL = 0.1

Batch = tuple[Tensor, ...] | list[Tensor]


def digits() -> tuple[Tensor, Tensor]:
    pixels, labels = load_digits(return_X_y=True)
    return torch.tensor(pixels, dtype=torch.float32) / 16, torch.tensor(labels)


def images(count: int, seed: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """Digits at 28×28, each with a distortion and noise of its own. Rarer groups are turned further."""
    pixels, labels = digits()
    generator = torch.Generator().manual_seed(seed)
    chosen = torch.randint(len(pixels), (count,), generator=generator)
    groups = torch.multinomial(torch.tensor(GROUP_SHARES), count, replacement=True, generator=generator)
    angle = torch.tensor(GROUP_ANGLES)[groups] + 0.08 * torch.randn(count, generator=generator)
    turn = torch.stack([angle.cos(), -angle.sin(), 0 * angle, angle.sin(), angle.cos(), 0 * angle], -1)
    maps = 1.3 * turn.view(count, 2, 3) + 0.06 * torch.randn(count, 2, 3, generator=generator)
    enlarged = torch.empty(count, SIDE * SIDE)
    for rows, index, part in zip(enlarged.split(5000), chosen.split(5000), maps.split(5000), strict=True):
        grid = functional.affine_grid(part, [len(part), 1, SIDE, SIDE], align_corners=False)
        rows.copy_(
            functional.grid_sample(pixels[index].view(-1, 1, 8, 8), grid, align_corners=False).flatten(1)
        )
        rows.mul_(1 + 0.3 * torch.randn(rows.shape, generator=generator)).clamp_(0, 1)
    return enlarged, labels[chosen], groups


def classifier(features: int) -> nn.Linear:
    model = nn.Linear(features, 10)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    return model


def penalty(model: nn.Linear, ridge: float) -> Tensor:
    return ridge / 2 * (model.weight.square().sum() + model.bias.square().sum())


def group_risk(model: nn.Linear, weights: Tensor, batch: Batch) -> Tensor:
    pixels, labels, groups = batch
    losses = functional.cross_entropy(model(pixels), labels, reduction="none")
    return ((weights / weights.new_tensor(GROUP_SHARES))[groups] * losses).mean() + penalty(model, RIDGE)


class MappedBatches:
    """Slices of a memory-mapped file of images."""

    def __init__(self, folder: Path, batch_size: int) -> None:
        self._columns = [np.load(folder / f"{index}.npy", mmap_mode="r") for index in range(3)]
        self._size = batch_size

    @staticmethod
    def write(folder: Path, count: int, chunk: int = 20_000) -> None:
        files = []
        for first in range(0, count, chunk):
            columns = [column.numpy() for column in images(min(chunk, count - first), seed=first)]
            files = files or [
                np.lib.format.open_memmap(
                    folder / f"{index}.npy", "w+", column.dtype, (count, *column.shape[1:])
                )
                for index, column in enumerate(columns)
            ]
            for file, column in zip(files, columns, strict=True):
                file[first : first + chunk] = column

    def __iter__(self) -> Iterator[list[np.ndarray]]:
        for first in range(0, len(self._columns[0]), self._size):
            yield [column[first : first + self._size] for column in self._columns]
