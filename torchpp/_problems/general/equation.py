"""An inclusion as the equation T(y) − y = 0, for higher derivatives. M is I − ∂T/∂y."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchpp._batch import times
from torchpp._problems.backward import Equation, warn_where
from torchpp._problems.general.adjoint import Adjoint
from torchpp._problems.general.linearisation import dense_fits
from torchpp.operators._autograd import _record
from torchpp.operators._tape import Tape

_ALWAYS_DENSE = 64


class FixedPointEquation(Equation):
    def __init__(
        self,
        step: Callable[[Tensor], Tensor],
        tape: Tape,
        adjoint: Adjoint,
        solve: Callable[[Tensor], Tensor],
        point: Tensor,
    ) -> None:
        """`step` is T, `tape` holds it at the solution, and `solve` multiplies by M⁻ᵀ."""
        self._tape, self._adjoint, self._solve = tape, adjoint, solve
        # The tape's own point, which has the same active constraints.
        y = tape.point + (point - point.detach())
        self.recorded = (_record(lambda z, _: step(z), y, True) - y,)

    def is_regular(self) -> bool:
        return self._regular

    @cached_property
    def _regular(self) -> bool:
        return not self._adjoint.is_singular()

    def transposed_move(self, vector: Tensor) -> Tensor:
        return self._solve(vector).to(self.recorded[0].dtype)

    def move(self, residual: Tensor) -> Tensor:
        if residual.shape[-1] > _ALWAYS_DENSE or not dense_fits(residual):
            moved, solved = self._adjoint.iterate(lambda u: u - self._tape.times(u), residual)
            if solved.all() or not dense_fits(residual):
                warn_where(~solved, "the linear system of its derivative could not be solved")
                return moved
        return times(self._inverse, residual)

    @cached_property
    def _inverse(self) -> Tensor:
        matrix = -self._tape.matrix(128)
        matrix.diagonal(dim1=-2, dim2=-1).add_(1)
        return torch.linalg.inv_ex(matrix).inverse
