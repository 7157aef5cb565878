"""Products with P and J, the Jacobians of the resolvent and of F: by autograd, or else by differences."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchpp._batch import largest, length
from torchpp.operators._tape import CallCounter, NotDifferentiableError, Tape

_ROWS_AT_ONCE = 128
_MOST_BANDS = 6
_MOST_REMEMBERED = 2**14
"""Up to this length, hashing a vector costs more in calls than in arithmetic."""
_PRIME = 1_048_573


class Splitting(Protocol):
    """F and B on a flat batch, as the task of an inclusion has them."""

    @property
    def B(self) -> object: ...
    @property
    def calls(self) -> CallCounter: ...
    def operator(self, z: Tensor) -> Tensor: ...
    def resolvent(self, z: Tensor, step: Tensor) -> Tensor: ...
    def resolvent_diagonal(self, u: Tensor) -> Tensor | None: ...
    def project_to_domain(self, z: Tensor) -> Tensor: ...
    def has_operator(self) -> bool: ...


def _central(function: Callable[[Tensor], Tensor], z: Tensor, vector: Tensor, width: Tensor) -> Tensor:
    width = width / length(vector).clamp(min=torch.finfo(z.dtype).eps)
    change = function(z + width * vector) - function(z - width * vector)
    return (change / (2 * width)).nan_to_num(0.0, 0.0, 0.0)


def random_signs(like: Tensor, draw: int) -> Tensor:
    """The `draw`th vector with random signs and sizes from ½ to 1. The caller's generators are left alone."""
    dimension = like.shape[-1]
    if dimension <= _MOST_REMEMBERED:
        bits = torch.from_numpy(_remembered_signs(dimension, draw))
        return bits.to(like.device, like.dtype, non_blocking=like.is_cuda, copy=True).expand_as(like)
    centred = _hashed(torch.arange(1, dimension + 1, device=like.device), draw).to(like.dtype) / _PRIME - 0.5
    return (centred + centred.sign() / 2).expand_as(like)


def _hashed(index: Any, draw: int) -> Any:
    bits = (index * 40_503 + 7_919 * (draw + 1)) % _PRIME
    for shift in (draw + 3, 12_345):
        bits = (bits * bits + shift * index) % _PRIME
    return bits


@lru_cache(maxsize=64)
def _remembered_signs(dimension: int, draw: int) -> Any:
    centred = _hashed(np.arange(1, dimension + 1, dtype=np.int64), draw) / _PRIME - 0.5
    return centred + np.sign(centred) / 2


def uneven_pattern(like: Tensor) -> Tensor:
    """Entries that all differ, so that only a diagonal matrix commutes with them."""
    counts = torch.arange(2, like.shape[-1] + 2, dtype=like.dtype, device=like.device)
    return (counts.sin() + 2).expand_as(like)


class ResolventJacobian:
    """P at the unknown u. Given an `uneven_pattern`, it finds out whether P is diagonal."""

    def __init__(self, task: Splitting, u: Tensor, gamma: Tensor, pattern: Tensor | None) -> None:
        self._resolvent = lambda z: task.resolvent(z, gamma)
        self._u = u
        self._tape: Tape | None = None
        self.diagonal = task.resolvent_diagonal(u) if task.B is None or pattern is not None else None
        """All of P, for a term that acts on each coordinate alone."""
        if self.diagonal is not None:
            return
        self._tape = Tape(self._resolvent, u, CallCounter())
        if pattern is not None:
            self._find_diagonal(self._tape, pattern)

    def _find_diagonal(self, tape: Tape, pattern: Tensor) -> None:
        u = self._u
        try:
            diagonal = tape.transposed_times(pattern) / pattern
            # Zeros and ones, as bounds give, could not have come about by chance.
            if not torch.equal(diagonal, diagonal.round()):
                miss = tape.transposed_times(torch.ones_like(u)) - diagonal
                if miss.abs().amax() > 8 * torch.finfo(u.dtype).eps:
                    return
        except NotDifferentiableError:
            self._tape = None
        else:
            self.diagonal = diagonal

    def times(self, vector: Tensor) -> Tensor:
        if self.diagonal is not None:
            return self.diagonal * vector
        if self._tape is not None:
            try:
                return self._tape.times(vector)
            except NotDifferentiableError:
                self._tape = None
        # Narrow, because a resolvent is nearly linear between kinks, and solutions lie close to those.
        width = torch.finfo(vector.dtype).eps ** 0.5 * length(self._u).clamp(min=1)
        return _central(self._resolvent, self._u, vector, width)

    def matrix(self) -> Tensor:
        if self._tape is not None:
            try:
                return self._tape.matrix(self._u.shape[-1])
            except NotDifferentiableError:
                self._tape = None
        units = torch.eye(self._u.shape[-1], dtype=self._u.dtype, device=self._u.device)
        return torch.stack([self.times(unit.expand_as(self._u)) for unit in units], -1)


class OperatorJacobian:
    """J at a point. Nothing is computed until it is asked for."""

    def __init__(
        self, task: Splitting, y: Tensor, tape: Tape | None = None, *, autograd: bool = True
    ) -> None:
        self._task, self._y, self._given = task, y, tape
        self.autograd = autograd
        """Becomes False when autograd has failed."""

    @cached_property
    def _tape(self) -> Tape:
        return self._given or Tape(self._task.operator, self._y, self._task.calls)

    def times(self, vector: Tensor, sizes: Tensor | None = None) -> Tensor:
        """J·vector, in the vector's dtype. `sizes` are its entries' typical sizes, if those are unlike."""
        if not self._task.has_operator():
            return torch.zeros_like(vector)
        if vector.dtype != self._y.dtype:
            size = length(vector).clamp(min=torch.finfo(vector.dtype).tiny)
            return self.times((vector / size).to(self._y.dtype), sizes) * size
        if self.autograd:
            try:
                return self._tape.times(vector)
            except NotDifferentiableError:
                self.autograd = False
        return self._difference(vector) if sizes is None else self._difference_by_bands(vector, sizes)

    def _difference(self, vector: Tensor) -> Tensor:
        """The vector is tangent to the set, so keeping the calls inside it changes only higher orders."""
        task = self._task
        rounding = torch.finfo(vector.dtype).eps * length(self._y).clamp(min=1)
        width = (rounding ** (1 / 3)).maximum(32 * rounding)
        return _central(lambda z: task.operator(task.project_to_domain(z)), self._y, vector, width)

    def _difference_by_bands(self, vector: Tensor, sizes: Tensor) -> Tensor:
        """In one difference the small entries would be rounded away, so like entries move together."""
        band_width = -math.log(torch.finfo(vector.dtype).eps) / 6
        depth = (largest(sizes) / sizes).log().where(sizes > 0, 0.0)
        bands = (depth / (largest(depth) / _MOST_BANDS).clamp(min=band_width)).floor()
        parts = [
            self._difference(vector * (bands == band)) for band in bands.nan_to_num(0.0).unique().tolist()
        ]
        return torch.stack(parts).sum(0)

    def matrix(self) -> Tensor | None:
        """None if autograd cannot give it."""
        if not self._task.has_operator():
            return torch.diag_embed(torch.zeros_like(self._y))
        try:
            return self._tape.matrix(_ROWS_AT_ONCE)
        except NotDifferentiableError:
            self.autograd = False
            return None

    def matrix_by_differences(self) -> Tensor:
        """J as it acts along the set, at two calls a column."""
        units = torch.eye(self._y.shape[-1], dtype=self._y.dtype, device=self._y.device)
        return torch.stack([self._difference(unit.expand_as(self._y)) for unit in units], -1)

    def verify(self, vector: Tensor, slope: Tensor) -> None:
        """Catch an operator with a detached part, whose Jacobian autograd gets wrong without an error."""
        if self._task.has_operator() and self.autograd:
            claimed, seen = self.times(vector), self._difference(vector)
            # Beside a bound a difference sees half the slope, and never more than there is.
            missed = length(seen - claimed) > 0.6 * length(claimed) + 0.01 * slope * length(vector)
            self.autograd = self.autograd and not missed.any()
