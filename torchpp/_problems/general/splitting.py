"""Cheap steps on 0 ∈ F(y) + B(y), for a solve and for its backward pass.

The unknown is u, with y = (I + γB)⁻¹u and v = F(y) + (u − y)/γ. A forward-backward step subtracts γv from u.
With the inverse of a shared Jacobian, Peaceman and Rachford's step subtracts 2(I + γJ)⁻¹γv instead.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._linalg.anderson import Anderson, Differences

_SMALL_BATCH = 4096
"""With no more numbers than this, a deeper history costs no more time."""
_FEW_ELEMENTS = 8
_LONG_ROUND = 7
_MOST_ITERATIONS = 300
"""What a solve by Newton's method or GMRES costs at least, roughly, in these iterations."""
_LONGEST_STEP = 28
"""In iterations."""
STEP_SHARE = 0.85
"""γ times F's typical slope. At 1, a direction that is twice as steep would not contract."""
_TRIAL = 14
"""The iterations after which their rate is believed."""


class SplitPoint(NamedTuple):
    u: Tensor
    y: Tensor
    force: Tensor
    v: Tensor


class SharedInverse(NamedTuple):
    inverse: Tensor
    """(I + γJ)⁻ᵀ, which multiplies rows."""
    reflection: Tensor
    """Twice that, less the identity."""
    reflect: Callable[[Tensor], Tensor]
    """Twice B's resolvent, less the identity."""


class Iteration(NamedTuple):
    operator: Callable[[Tensor], Tensor]
    resolvent: Callable[[Tensor], Tensor]
    gamma: Tensor
    shared: SharedInverse | None = None
    passing: Callable[[Tensor], Tensor] | None = None
    """A quicker `operator`, for values that are used at once and not kept."""

    def round_length(self, like: Tensor) -> int:
        """The iterations between two extrapolations, which cost as much as several of them.

        An even number of forward-backward steps would take a mode that they flip for a fixed one.
        """
        return _LONG_ROUND if self._keeps_all(like) else 3 if self.shared is None else 4

    def _keeps_all(self, like: Tensor) -> bool:
        """Whether the history holds every iterate, and not one of each round. It does where that is cheap."""
        few = len(like) <= _FEW_ELEMENTS and like.numel() <= _SMALL_BATCH
        return few and self.shared is None and like.shape[-1] >= 2 * _LONG_ROUND

    def at(self, u: Tensor) -> SplitPoint:
        y = self.resolvent(u)
        force = self.operator(y)
        return SplitPoint(u, y, force, force.addcdiv(u - y, self.gamma))

    def history(self, like: Tensor) -> Differences:
        if self._keeps_all(like):
            return Differences.empty(like, _LONG_ROUND * min(4, like.shape[-1] // _LONG_ROUND))
        depth = 8 if like.numel() <= _SMALL_BATCH else 4 if self.shared is None else 3
        return Differences.empty(like, min(depth, like.shape[-1]))

    def advance(
        self, point: SplitPoint, rounds: int, history: Differences, moving: Tensor
    ) -> tuple[SplitPoint, Differences]:
        """The point after `rounds`. An element for which `moving` is zero stays exactly where it is."""
        image, iterate = self._forward_backward(point) if self.shared is None else self._reflected(point)
        u = point.u
        anderson = Anderson(history, torch.finfo(u.dtype).eps * vector_norm(u, dim=-1, keepdim=True))
        length, keeps_all, orbit = self.round_length(u), self._keeps_all(u), [u, image]
        for _ in range(rounds):
            while len(orbit) <= length:
                orbit.append(iterate(orbit[-1]))
            orbit = [u := anderson.extrapolate(orbit if keeps_all else orbit[::length])]
        return self.at(_finite(point.u.lerp(u, moving))), anderson.differences

    def _forward_backward(self, point: SplitPoint) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The first iterate, and the map to the next."""
        operator = self.passing or self.operator

        def iterate(u: Tensor) -> Tensor:
            y = self.resolvent(_finite(u))
            return y.addcmul(self.gamma, operator(y), value=-1)

        return point.y.addcmul(self.gamma, point.force, value=-1), iterate

    def _reflected(self, point: SplitPoint) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The first iterate is exact, so the rounding of the inverse does not limit the accuracy."""
        assert self.shared is not None
        inverse, reflection, reflect = self.shared
        first = point.u.addmm(self.gamma * point.v, inverse, alpha=-2)
        constant = first.addmm(reflect(point.u), reflection, alpha=-1)
        return first, lambda u: constant.addmm(reflect(u), reflection)


def _finite(u: Tensor) -> Tensor:
    """F and B must not see what an unstable step leaves."""
    return u.nan_to_num(0.0, 0.0, 0.0)


class Pace(NamedTuple):
    """How fast the worst element converges. `excess` is the logarithm of its residual over its goal."""

    excess: float
    iterations: int = 0
    rate: float = math.nan
    """The recent fall of `excess` for each iteration."""

    @classmethod
    def at(cls, ratios: Tensor) -> Self:
        """From each element's residual over its goal. This syncs with the host."""
        return cls(float(ratios.amax().clamp(min=1e-30).log()))

    def after(self, iterations: int, excess: float) -> Self:
        rate = (self.excess - excess) / iterations
        if self.iterations:
            weight = min(1.0, iterations / min(self.iterations + iterations, 24))
            rate = weight * rate + (1 - weight) * self.rate
        return type(self)(excess, self.iterations + iterations, rate)

    @property
    def is_hopeless(self) -> bool:
        if not math.isfinite(self.excess):
            return True
        if self.iterations < _TRIAL:
            return False
        return self.excess > self.rate * (_MOST_ITERATIONS - self.iterations)

    def rounds(self, length: int) -> int:
        """Of `length` iterations each: enough to reach the goal at this rate, if that is few."""
        wanted = self.excess / self.rate if self.rate > 0 else 12
        return max(1, math.ceil(min(wanted, _LONGEST_STEP) / length))
