"""Anderson's acceleration of a fixed-point iteration u ← T(u), on a batch (Walker and Ni, 2011)."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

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
        self._images, self._residuals = images.unbind(1), residuals.unbind(1)
        self._changes = residuals[:, :depth].mT
        identity = torch.eye(depth + 1, depth, dtype=noise.dtype, device=noise.device)
        self._ridge = noise.square().clamp_(min=limits.tiny**0.9).unsqueeze(-1) * identity
        self._inflation = identity.mul_(100 * limits.eps).add_(1)

    def extrapolate(self, u: Tensor, image: Tensor) -> Tensor:
        """The next point, from `image` = T(u)."""
        images, residuals, last_image, written = self.differences
        residual, latest = image - u, self._residuals[-1]
        if last_image is not None:
            slot, written = written % len(self._images), written + 1
            torch.sub(image, last_image, out=self._images[slot])
            torch.sub(residual, latest, out=self._residuals[slot])
        latest.copy_(residual)
        self.differences = Differences(images, residuals, image, written)
        if not written:
            return image
        products = self._ridge.addcmul(residuals.bmm(self._changes), self._inflation)
        weights = torch.linalg.solve_ex(products[:, :-1], products[:, -1]).result
        if len(images) > 1 and images.shape[1:].numel() < _LEAST_FOR_BMM:
            return image - (weights.unsqueeze(-1) * images).sum(1)
        return image - weights.unsqueeze(1).bmm(images).squeeze(1)
