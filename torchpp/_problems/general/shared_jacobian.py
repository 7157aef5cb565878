"""A Jacobian J that every batch element has, so one inverse and one test of definiteness serve all."""

from functools import cached_property

import torch
from torch import Tensor

from torchpp._batch import length
from torchpp._problems.general.splitting import STEP_SHARE
from torchpp.operators._jacobians import random_signs
from torchpp.operators._tape import NotDifferentiableError, Tape

_MOST_DIMENSION = 2048
_COORDINATES_PER_ELEMENT = 4
"""Up to this many, the inverse costs no more than about twenty products with the batch."""
_ROUNDINGS = 100
"""By which two ways of computing a product with J may differ."""


def is_worth_sharing(like: Tensor) -> bool:
    batch, dimension = like.shape
    return batch > 1 and dimension <= min(_MOST_DIMENSION, _COORDINATES_PER_ELEMENT * batch)


class SharedJacobian:
    """`matrix` is `(d, d)`. It is `exact` if F is affine by construction; else `holds_at` must test it."""

    def __init__(self, matrix: Tensor, *, exact: bool, modulus: Tensor | None = None) -> None:
        self.matrix, self.exact, self._known = matrix, exact, modulus
        self.slope = (torch.linalg.matrix_norm(matrix) / len(matrix) ** 0.5).reshape(1, 1)
        """The root mean square of the singular values."""
        self.gamma = STEP_SHARE / self.slope
        self.shift: Tensor | float = 0.0
        """The anchor's weight τ, if set before `inverse` is formed. It is too small to slow other systems."""

    @classmethod
    def measured(cls, tape: Tape) -> "SharedJacobian | None":
        """Each element of the batch yields another row, so a few backward passes give the whole matrix."""
        y = tape.point
        batch, dimension = y.shape
        units = torch.eye(-(-dimension // batch) * batch, dimension, dtype=y.dtype, device=y.device)
        try:
            rows = torch.cat([tape.transposed_times(block) for block in units.split(batch)])
        except NotDifferentiableError:
            return None
        shared = cls(rows[:dimension], exact=False)
        return shared if shared.holds_at(tape) else None

    def holds_at(self, tape: Tape) -> bool:
        """Whether it is the Jacobian of every element, at the tape's point."""
        if self.exact:
            return True
        probe = random_signs(tape.value, 7)
        try:
            return self.is_close(tape.transposed_times(probe), probe[:1] @ self.matrix, length(probe[:1]))
        except NotDifferentiableError:
            return False

    def is_close(self, found: Tensor, expected: Tensor, size: Tensor) -> bool:
        """For two products of J with vectors of this size."""
        rounding = _ROUNDINGS * torch.finfo(found.dtype).eps * self.slope * size
        return bool((length(found - expected) <= rounding).all())

    @cached_property
    def inverse(self) -> Tensor:
        """(I + γ(J + shift))⁻¹."""
        shifted = self.matrix * self.gamma
        shifted.diagonal().add_((1 + self.gamma * self.shift)[0])
        return torch.linalg.inv_ex(shifted).inverse

    @cached_property
    def reflection(self) -> Tensor:
        """Twice the inverse, less the identity."""
        reflection = 2 * self.inverse
        reflection.diagonal().sub_(1)
        return reflection

    @cached_property
    def modulus(self) -> Tensor | None:
        """Within a factor of 4 below J's; None if that is too small to tell from zero."""
        if self._known is not None and self._known > self.slope / 16:
            return self._known
        symmetric, share = (self.matrix + self.matrix.T) / (2 * self.slope), 0.25
        identity = torch.eye(len(symmetric), dtype=symmetric.dtype, device=symmetric.device)
        while share > max(1e-5, 5e3 * torch.finfo(symmetric.dtype).eps):
            if not torch.linalg.cholesky_ex(symmetric.sub(identity, alpha=share)).info:
                return 0.9 * share * self.slope
            share /= 4
        return None
