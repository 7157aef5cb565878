"""Anderson's acceleration of a fixed-point iteration u ← T(u), on a batch (Walker and Ni, 2011)."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class Differences(NamedTuple):
    """The last few changes of T(u) and of T(u) − u, as `(batch, depth, d)`. `extrapolate` writes to them."""

    images: Tensor
    residuals: Tensor
    gram: Tensor
    last_image: Tensor | None = None
    last_residual: Tensor | None = None
    written: int = 0

    @classmethod
    def empty(cls, like: Tensor, depth: int) -> Self:
        batch, dimension = like.shape
        images, residuals = like.new_zeros(2, batch, depth, dimension)
        return cls(images, residuals, like.new_zeros(batch, depth, depth))

    def interrupted(self) -> Self:
        """For when T has been shifted by a constant, which spoils only the next difference."""
        return self._replace(last_image=None, last_residual=None)

    def ridge(self, noise: Tensor) -> Tensor:
        """Keeps a difference of size `noise`, which is all rounding, from being extrapolated."""
        floor = noise.square().clamp_(min=torch.finfo(noise.dtype).tiny ** 0.9)
        return torch.diag_embed(floor.expand(self.gram.shape[:2]))

    def extrapolate(self, u: Tensor, image: Tensor, ridge: Tensor) -> tuple[Self, Tensor]:
        """The next point, from `image` = T(u)."""
        images, residuals, gram, last_image, last_residual, written = self
        residual = image - u
        if last_image is not None and last_residual is not None:
            slot, written = written % gram.shape[-1], written + 1
            torch.sub(image, last_image, out=images[:, slot])
            newest = torch.sub(residual, last_residual, out=residuals[:, slot])
            products = newest.unsqueeze(1).bmm(residuals.mT).squeeze(1)
            gram[:, slot], gram[:, :, slot] = products, products
            gram[:, slot, slot].mul_(1 + 100 * torch.finfo(u.dtype).eps)
        following = type(self)(images, residuals, gram, image, residual, written)
        if not written:
            return following, image
        right = residual.unsqueeze(1).bmm(residuals.mT).squeeze(1)
        weights = torch.linalg.solve_ex(gram + ridge, right).result
        return following, image - weights.unsqueeze(1).bmm(images).squeeze(1)
