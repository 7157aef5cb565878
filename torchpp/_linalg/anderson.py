"""Anderson's acceleration of a fixed-point iteration u ← T(u), on a batch (Walker and Ni, 2011)."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

_LEAST_RIDGE = 3e-8
"""Of each difference's square. With less, the weights magnify rounding along a set of many solutions."""
_LEAST_FOR_BMM = 400
"""For smaller matrices torch's batched product is a slow scalar loop on a CPU."""


class Differences(NamedTuple):
    """The last few changes of T(u) and of T(u) − u, as `(batch, depth, d)`. `Anderson` writes to them."""

    images: Tensor
    residuals: Tensor
    """With one more row for the latest residual, so that one product gives all of the normal equations."""
    last_image: Tensor | None = None
    written: int = 0

    @classmethod
    def empty(cls, like: Tensor, depth: int) -> Self:
        batch, dimension = like.shape
        return cls(like.new_zeros(batch, depth, dimension), like.new_zeros(batch, depth + 1, dimension))

    def interrupted(self) -> Self:
        """For when T has been shifted by a constant, which spoils only the next difference."""
        return self._replace(last_image=None)


class Anderson:
    """Extrapolates for a run of iterations. A difference of size `noise` is taken for rounding."""

    def __init__(self, differences: Differences, noise: Tensor) -> None:
        self.differences = differences
        images, residuals = differences.images, differences.residuals
        limits, depth = torch.finfo(noise.dtype), images.shape[1]
        self._changes, self._latest = residuals[:, :depth].mT, residuals[:, depth]
        identity = torch.eye(depth + 1, depth, dtype=noise.dtype, device=noise.device)
        self._ridge = noise.square().clamp_(min=limits.tiny**0.9).unsqueeze(-1) * identity
        self._inflation = identity.mul_(max(100 * limits.eps, _LEAST_RIDGE)).add_(1)

    def extrapolate(self, orbit: Sequence[Tensor]) -> Tensor:
        """The next point, from u, T(u), T(T(u)) and so on. The number of steps must divide the depth."""
        images, residuals, last_image, written = self.differences
        image, count, slot = orbit[-1], len(orbit) - 1, written % images.shape[1]
        latest = self._latest
        if count > 1:
            points = torch.stack(list(orbit), 1)
            steps = points.diff(dim=1)
            first = (points[:, 1], steps[:, 0]) if last_image is None else (last_image, latest)
            for rows, values, before in zip((images, residuals), (points[:, 1:], steps), first, strict=True):
                rows[:, slot : slot + count] = values.diff(dim=1, prepend=before.unsqueeze(1))
            residual, written = steps[:, -1], written + count
        else:
            residual = image - orbit[0]
            if last_image is not None:
                torch.sub(image, last_image, out=images[:, slot])
                torch.sub(residual, latest, out=residuals[:, slot])
                written += 1
        latest.copy_(residual)
        self.differences = Differences(images, residuals, image, written)
        if not written:
            return image
        products = self._ridge.addcmul(residuals.bmm(self._changes), self._inflation)
        weights = torch.linalg.solve_ex(products[:, :-1], products[:, -1]).result
        if len(images) > 1 and images.shape[1:].numel() < _LEAST_FOR_BMM:
            return image - (weights.unsqueeze(-1) * images).sum(1)
        return image - weights.unsqueeze(1).bmm(images).squeeze(1)
