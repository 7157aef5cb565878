"""The natural sizes of the unknowns. Newton's steps do not depend on them; the proximal term does."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._complementarity.feasible_set import NO_LIMIT
from torchpp._complementarity.program import Model, Program
from torchpp._linalg.matrices import SparseMatrix, sum_at
from torchpp._linalg.ordered import kth_smallest

PINNED = 1e40
"""A diagonal entry this many times an unknown's stiffness holds it in place."""
_ROUNDS = 4
_GEOMETRIC_ROUNDS, _DAMPING = 16, 0.7
_ALIKE = 64
"""Entries that span no more than this factor have no scales to remove."""
_LEAST_RESCALING, _MOST_RESCALING = 1e-6, 1e3
"""The upper limit keeps a runaway point from weakening the proximal term that holds it back."""


class Regulariser(NamedTuple):
    """What is added to M's diagonal."""

    anchor_weight: Tensor
    """τ: the equations are those of Φ(w) + τ·(z − x₀)."""
    proximal: Tensor
    """For each unknown. It is centred at the current point, so it moves no solution."""
    stiffness: Tensor
    """For each unknown, the size of the terms in its row over its own size."""
    units: Tensor

    def diagonal(self, program: Program, held: Tensor) -> Tensor:
        diagonal = self.proximal.addcmul(self.anchor_weight, program.primal)
        return diagonal.addcmul_(held, self.stiffness, value=PINNED)


def regulariser_at(
    program: Program,
    model: Model,
    units: Tensor,
    rho: Tensor,
    anchor_weight: Tensor,
    balance: Tensor | float = 1.0,
) -> Regulariser:
    """The proximal weight is ρ·`balance` for the variables and ρ/`balance` for the multipliers.

    A factorisation without pivoting is stable if their product is above rounding.
    """
    stiffness = model.terms(units).div_(units)
    if not stiffness.all():
        typical = kth_smallest(stiffness * units.square(), (units.shape[-1] + 1) // 2)
        stiffness = stiffness.where(stiffness > 0, typical.where(typical > 0, 1.0) / units.square())
    on_variables = rho * (0.0 if program.definite and program.affine else balance)
    return Regulariser(
        anchor_weight, torch.lerp(rho / balance, on_variables, program.primal) * stiffness, stiffness, units
    )


def least_rho(program: Program, model: Model, *, on_face: bool) -> float:
    """Directions in which M is smaller than this count as null. A face has no barrier to help the pivots."""
    if max(program.precision, program.feasible.precision) > 1e-10:
        return 3e-6 if on_face else 1e-7
    if model.kkt.pivots:
        return 1e-12
    return 3e-8 if on_face else 1e-9


def equilibrate(program: Program, model: Model) -> Tensor:
    """Units in which the largest entry in each row of M is near 1 (Ruiz, 2001)."""
    primal = program.primal.unsqueeze(0)
    maxima = model.kkt.row_maxima(primal)
    # This start makes the result independent of the size of F, and of each constraint.
    slope = maxima[:, : program.n].mean(-1, keepdim=True).sqrt_()
    slope = slope.where(slope > 0, 1.0)
    units = torch.where(primal > 0, 1 / slope, slope / maxima.where(maxima > 0, 1.0))
    if program.affine and (sizes := model.kkt.sparse_sizes(_ALIKE)) is not None:
        units = _geometric(sizes, units)
    for _ in range(_ROUNDS):
        units = units * model.kkt.row_maxima(units).mul_(units).rsqrt_().nan_to_num_(1.0, 1.0)
    return units.expand(program.batch, -1)


def _geometric(sizes: SparseMatrix, units: Tensor) -> Tensor:
    """Bring the geometric mean of each row towards 1 (Curtis and Reid, 1972).

    In a sparse matrix the largest entries can all be 1 while the columns' own scales remain.
    """
    pattern, present = sizes.map(torch.sign), sizes.values > 0
    counts = sum_at(sizes.rows, pattern.values, units.shape[-1])
    logs = sum_at(sizes.rows, sizes.values.log().where(present, 0.0), units.shape[-1])
    weights, exponents = (_DAMPING / counts).where(counts > 0, 0.0), units.log()
    kept, drift = 1 - weights * counts, -weights * logs
    for _ in range(_GEOMETRIC_ROUNDS):
        exponents = drift.addcmul(kept, exponents).addcmul_(weights, pattern.times(exponents), value=-1)
    return exponents.exp_()


def block_means(program: Program, values: Tensor) -> tuple[Tensor, Tensor]:
    """Over the variables, and over the multipliers."""
    point, multipliers = values.split([program.n, program.m], -1)
    return point.mean(-1, keepdim=True), multipliers.sum(-1, keepdim=True).div_(max(program.m, 1))


def fitted(program: Program, units: Tensor, w: Tensor) -> Tensor:
    """The units, with each block rescaled to the size that it has in w."""
    point, multipliers = block_means(program, (w / units).abs_())
    if not program.affine:
        # They start at zero, and `refreshed` has their size from F.
        multipliers.clamp_(min=1)
    return (
        torch.lerp(multipliers, point, program.primal).clamp_(_LEAST_RESCALING, _MOST_RESCALING).mul_(units)
    )


def sized(program: Program, model: Model, units: Tensor, z: Tensor) -> Tensor:
    """Equilibrated units, rescaled to a point z and to the data, before any multiplier is known."""
    w = torch.nn.functional.pad(z, (0, program.m))
    force, limit = block_means(
        program, model.terms(w).mul_(units).masked_fill_(model.offset.abs() >= NO_LIMIT**2, 0)
    )
    point = block_means(program, (w / units).abs_())[0]
    return with_sizes(program, units, point.where(point > 0, limit), force)


def refreshed(program: Program, model: Model, units: Tensor, w: Tensor) -> Tensor:
    """For a Φ whose slopes may change by many orders in a step. The variables keep their mean size."""
    fresh = equilibrate(program, model)
    point = block_means(program, (units / fresh).log_())[0].exp_()
    point = point.maximum(block_means(program, (w / fresh).abs_())[0] / 10)
    force = block_means(program, model.terms(w).mul_(fresh))[0]
    return with_sizes(program, fresh, point, force)


def with_sizes(program: Program, units: Tensor, point: Tensor, force: Tensor) -> Tensor:
    point = point.where(point > 0, force.where(force > 0, 1.0))
    return units * torch.lerp(force.where(force > 0, point), point, program.primal)
