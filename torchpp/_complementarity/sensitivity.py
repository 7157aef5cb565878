"""A solution's multipliers, and the linear map through which its derivatives go."""

from typing import Any

import torch
from torch import Tensor

from torchpp._complementarity.face import FactoredFace
from torchpp._complementarity.program import Program


def pressed_bounds(program: Program, side: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """Masks of the variables on their lower and on their upper bounds. Φ decides for one that both fix."""
    side = torch.where(program.fixed, 1 - 2 * (value >= 0).double(), side)[:, : program.n]
    return side < 0, side > 0


def flat_multipliers(program: Program, w: Tensor, side: Tensor, value: Tensor) -> Tensor:
    """Those of the rows, of the lower bounds and of the upper bounds, `(batch, m + 2n)`."""
    (at_lower, at_upper), force = pressed_bounds(program, side, value), value[:, : program.n]
    bounds = torch.cat([force.where(at_lower, 0.0), -force.where(at_upper, 0.0)], -1)
    # Rounding may leave one slightly negative.
    return torch.cat([w[:, program.n :], bounds - bounds.detach().clamp(max=0)], -1)


class FaceSolve(torch.autograd.Function):
    """M⁻¹ on a face, as a constant linear map with derivatives of every order."""

    @staticmethod
    def forward(right: Tensor, face: FactoredFace, transposed: bool) -> Tensor:
        return face.solve(right, transposed)[0] if right.any() else torch.zeros_like(right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, FactoredFace, bool], output: Tensor) -> None:
        _, ctx.face, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return FaceSolve.apply(upstream, ctx.face, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return FaceSolve.apply(tangent, ctx.face, ctx.transposed)

    @staticmethod
    def vmap(
        info: Any, dims: tuple[int, None, None], right: Tensor, face: FactoredFace, transposed: bool
    ) -> tuple[Tensor, int]:
        return torch.stack([FaceSolve.apply(each, face, transposed) for each in right.unbind(dims[0])]), 0
