"""The linear system of the backward pass, which is singular where there are many solutions."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import norm, times
from torchpp._linalg import portable
from torchpp._linalg.krylov import gmres
from torchpp._problems.backward import warn_where
from torchpp._problems.general.linearisation import krylov_limit
from torchpp.operators._tape import Tape, _backward

_ALWAYS_DENSE = 32
_DENSE_DIMENSION = 2048
_DENSE_ENTRIES = 2**24
_CYCLES = 10


class _Factors(NamedTuple):
    inverse: Tensor
    """Of Mᵀ + Π, where Π projects on the null space of M."""
    projector: Tensor


class Adjoint:
    """Splits g into Mᵀw + n, with n in the null space of M = I − ∂T/∂y and w orthogonal to that space.

    `tape` holds T, and `shifted` is the argument of the resolvent within it. Singular values below `cutoff`
    count as zero. `calls` is what the solve cost.
    """

    def __init__(self, tape: Tape, shifted: Tensor, cutoff: Tensor, calls: int) -> None:
        self._tape, self._shifted, self._cutoff = tape, shifted, cutoff
        batch, dimension = tape.value.shape
        self._fits = dimension <= _ALWAYS_DENSE or (
            dimension <= _DENSE_DIMENSION and batch * dimension**2 <= _DENSE_ENTRIES
        )
        self._dense = self._fits and dimension <= max(_ALWAYS_DENSE, min(calls // 2, 256))
        self._limit = krylov_limit(tape.value)
        self._eps = torch.finfo(tape.value.dtype).eps

    def split(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """w and n."""
        w, n, solved = self._split(g)
        warn_where(
            ~solved,
            "its linear system could not be solved. Check that F has a finite derivative at the solution, or "
            "make F strongly monotone",
        )
        return w, n

    def is_singular(self) -> bool:
        """Whether any element has many solutions. It costs one solve, for a direction with no pattern."""
        y = self._tape.value
        probe = torch.arange(1, y.shape[-1] + 1, dtype=y.dtype, device=y.device).square().cos()
        return bool(self._split(probe.expand_as(y))[1].any())

    def _split(self, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        finite = g.isfinite().all(-1, keepdim=True)
        g = g.where(finite, 0.0)
        if not self._dense:
            w, solved = self.iterate(self._times, g, 1 if self._fits else _CYCLES)
            # So long an answer would rest on a singular value that counts as zero.
            solved &= norm(w) * self._cutoff <= norm(g)
            n = torch.zeros_like(g)
            if self._fits and not solved.all():
                self._dense = True
            elif not solved.all():
                n, solved = self._filter(g.masked_fill(solved, 0))
                w, again = self.iterate(self._times, g - n, _CYCLES, norm(g))
                solved &= again & (norm(w) * self._cutoff <= norm(g))
        if self._dense:
            n = times(self._factors.projector, g)
            w = times(self._factors.inverse, g - n)
            solved = norm(self._times(w) + n - g) <= (self._eps**0.5 * norm(g)).maximum(
                (self._cutoff + 1e3 * self._eps) * norm(w)
            )
        n = n.masked_fill(norm(n) <= 32 * self._eps * norm(g), 0)
        return w.where(finite, torch.nan), n, solved

    def _times(self, w: Tensor) -> Tensor:
        return w - self._tape.transposed_times(w)

    @cached_property
    def _factors(self) -> _Factors:
        matrix = -self._tape.matrix(128).mT
        matrix.diagonal(dim1=-2, dim2=-1).add_(1)
        inverse, projector = torch.linalg.inv_ex(matrix).inverse, torch.zeros_like(matrix)
        # The Frobenius norm bounds 1/σ_min, so most elements need no SVD.
        suspect = ~(torch.linalg.matrix_norm(inverse) * self._cutoff.flatten() < 1)
        if suspect.any():
            left, values, _ = portable.svd(matrix[suspect])
            null = left * (values <= self._cutoff[suspect] * values[:, :1].clamp(min=1)).unsqueeze(-2)
            projector[suspect] = null @ null.mT
            inverse[suspect] = torch.linalg.inv_ex(matrix[suspect] + projector[suspect]).inverse
        return _Factors(inverse, projector)

    def _filter(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """The projection on the null space: the limit of powers of Pσ(Mᵀ + σ)⁻¹, for the resolvent's P."""
        shift = (100 * self._cutoff).clamp(self._eps**0.4, 1e-2)
        n, solved = g, torch.ones_like(shift, dtype=torch.bool)
        for _ in range(3):
            w, good = self.iterate(lambda w: self._times(w) + shift * w, n, _CYCLES, norm(g))
            n, solved = _backward(self._tape._output, self._shifted, shift * w), solved & good
        return n, solved

    def iterate(
        self,
        multiply: Callable[[Tensor], Tensor],
        right: Tensor,
        cycles: int = _CYCLES,
        size: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Restarted GMRES. Also tells where the residual is small beside `size`."""
        size = norm(right) if size is None else size
        w, left = torch.zeros_like(right), right
        for _ in range(cycles):
            wanted = self._eps**0.65 * size + 8 * self._eps * norm(w)
            going = norm(left) > wanted
            if not going.any():
                break
            goal = (0.5 * wanted / norm(left)).where(going, 1.0)
            trial = w + gmres(multiply, left * going, goal, self._limit).solution
            rest = right - multiply(trial)
            better = norm(rest) < 0.99 * norm(left)
            if not better.any():
                break
            w, left = trial.where(better, w), rest.where(better, left)
        return w, norm(left) <= self._eps**0.45 * size
