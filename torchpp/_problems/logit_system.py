"""The linearised equations of a logit equilibrium, be it of a table or of a tree."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchpp._batch import dot
from torchpp._problems.zero_sum import ZeroSumTask

_MOST_PRODUCTS = 2_000
_RARE = 1e-5
"""Dividing by a smaller √z would cost too many digits."""


class LinearisedLogits(ABC):
    """t·du + F(dz) = r for a change du of the logits, up to a constant for each choice that a player has.

    In the unknown √z·du the matrix is t plus a skew part with blocks ±B. Eliminating the larger player leaves
    t² + BᵀB, which is left to conjugate gradients unless a subclass has factors.
    """

    def __init__(self, game: ZeroSumTask, z: Tensor, t: Tensor) -> None:
        self._game, self._z, self._t, self._root = game, z, t, z.sqrt()

    @cached_property
    def _kept(self) -> slice:
        n, m = (part.shape[-1] for part in self._game.split(self._z))
        return slice(n, None) if m <= n else slice(n)

    @abstractmethod
    def level(self, losses: Tensor) -> Tensor:
        """How much more each action costs than its player's present choice."""

    @abstractmethod
    def _complete(self, change: Tensor) -> Tensor:
        """The change of the strategies, from z·du. It is the adjoint of `level`."""

    def change(self, du: Tensor) -> Tensor:
        return self._complete(self._z * du)

    def solve(self, r: Tensor, goal: float) -> Tensor:
        """`goal` is the relative residual at which an iteration may stop."""
        return self.solve_levelled(self.level(r), goal)

    def solve_levelled(self, r: Tensor, goal: float) -> Tensor:
        r = r / self._t
        p = self._solve_scaled(r, goal)
        # Dividing by √z is the more exact way, except for rare actions.
        du = p / self._root
        if du.is_cpu and self._root.amin() > _RARE:
            return self.level(du)
        return self.level(du.where(self._root > _RARE, r - self._response(p)))

    def residual(self, r: Tensor, du: Tensor) -> Tensor:
        return self.level(r) - self._t * (du + self._response(self._root * du))

    def _response(self, p: Tensor) -> Tensor:
        """The change of F/t, levelled, for p = √z·du."""
        return self.level(self._game.losses(self._complete(self._root * p))) / self._t

    def _embed(self, part: Tensor) -> Tensor:
        whole = torch.zeros_like(self._z)
        whole[:, self._kept] = part
        return whole

    def _solve_scaled(self, r: Tensor, goal: float) -> Tensor:
        """√z·du, for an r that is levelled and divided by t."""
        root, kept = self._root, self._kept
        part = self._iterate((root * (r - self._response(root * r)))[:, kept], goal)
        p = root * (r - self._response(self._embed(part)))
        p[:, kept] = part
        return p

    def _iterate(self, right: Tensor, goal: float) -> Tensor:
        answer, left, direction = torch.zeros_like(right), right, right
        size = dot(left, left)
        enough = goal**2 * size
        for _ in range(_MOST_PRODUCTS):
            if not (going := size > enough).any():
                break
            there = self._root * self._response(self._embed(direction))
            product = direction - (self._root * self._response(there))[:, self._kept]
            length = (size / dot(direction, product)).where(going, 0.0)
            answer, left, before = answer + length * direction, left - length * product, size
            size = dot(left, left)
            direction = left + (size / before).where(going, 0.0) * direction
        return answer
