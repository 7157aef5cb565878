"""The linear system of the backward pass, where the coordinates differ widely in stiffness."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchpp._batch import norm, times
from torchpp._linalg import portable
from torchpp._problems.general.adjoint import Adjoint
from torchpp._problems.general.linearisation import Linearisation, NewtonMatrix, dense_fits
from torchpp.operators._tape import Tape

_ALWAYS_DENSE = 128
_ROUNDS = 8
"""Each multiplies what is left of g by shift/(shift + σ) along a singular value σ."""


class ScaledAdjoint(Adjoint):
    """One cutoff for all singular values would take a soft coordinate for a direction of solutions.

    Here Mᵀw is Gᵀ(γw), with G as in Newton's method, and `matrix` shifts each coordinate by a share of
    its own stiffness. `force` is the tape of F alone.
    """

    def __init__(self, tape: Tape, force: Tape, matrix: NewtonMatrix) -> None:
        self._tape, self._force, self._matrix = tape, force, matrix
        self._eps, self._limit = torch.finfo(force.value.dtype).eps, min(force.value.shape[-1], 200)
        self._dense = dense_fits(force.value) and force.value.shape[-1] <= _ALWAYS_DENSE

    def _transposed_times(self, vector: Tensor) -> Tensor:
        size = norm(vector).clamp(min=torch.finfo(vector.dtype).tiny)
        return self._force.transposed_times((vector / size).to(self._force.value.dtype)) * size

    @cached_property
    def _system(self) -> Linearisation:
        jacobian: Tensor | Callable[[Tensor], Tensor] = self._transposed_times
        if self._dense:
            jacobian = self._force.matrix(128).mT.to(self._matrix.gamma.dtype)
        return Linearisation(self._matrix, jacobian, max(self._eps, 1e-11))

    def _refine(self, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """γw, what is left of g, and whether the system could be solved."""
        system, s, rest = self._system, torch.zeros_like(g), g
        system.solved = torch.ones_like(system.solved)
        for _ in range(_ROUNDS):
            step = system.unknown(rest)
            s, rest = s + step, self._matrix.shift * self._matrix.resolvent.times(step)
            if (norm(rest) <= self._eps * norm(g)).all():
                break
        return s, rest, system.solved

    def _split(self, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        finite = g.isfinite().all(-1, keepdim=True)
        g = g.where(finite, 0.0).to(self._matrix.gamma.dtype)
        (s, rest, solved), n = self._refine(g), torch.zeros_like(g)
        small = self._eps**0.45 * norm(g)
        if not (solved & (norm(rest) <= small)).all() and dense_fits(g):
            if not self._dense:
                self._dense = True
                del self._system
            n = times(self._projector, g)
            s, rest, solved = self._refine(g - n)
            s = s - times(self._projector, s)
        n = n.masked_fill(norm(n) <= 32 * self._eps * norm(g), 0)
        return (s / self._matrix.gamma).where(finite, torch.nan), n, solved & (norm(rest) <= small)

    @cached_property
    def _projector(self) -> Tensor:
        """On the null space. What no move balances is a projection, orthogonal in the scaled metric."""
        assert self._matrix.stiffness is not None
        root = self._matrix.stiffness.sqrt()
        units = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        scaled = torch.stack([self._refine(root * unit)[1] / root for unit in units], -1)
        values, vectors = portable.eigh(-(scaled + scaled.mT).nan_to_num(0.0, 0.0, 0.0) / 2)
        null = portable.qr(vectors / root.unsqueeze(-1))[0] * (values < -0.5).unsqueeze(-2)
        return null @ null.mT
