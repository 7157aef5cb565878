"""A guess at the active set of a strongly monotone affine program, by Douglas–Rachford steps.

The rows and the bounded variables have values v = c − S·y, where y is their multipliers and S = C·J⁻¹·Cᵀ.
One inverse serves all the steps, and the whole batch if that shares its matrices.
"""

import torch
from torch import Tensor

from torchpp._complementarity.program import Model, Program
from torchpp._linalg.kkt import BlockKKT, SmallKKT, eliminate
from torchpp._linalg.krylov_kkt import ImplicitMatrix
from torchpp._linalg.matrices import DenseMatrix

_LEAST_BATCH, _MOST_VALUES = 8, 400
"""Outside these, the steps cost more than the factorisations that they save."""
_STEPS, _RELAXATION = 50, 0.92
_ON_EQUATIONS = 1e-3
"""The factor on the step length of a row that is always active."""


def guess_side(program: Program, model: Model) -> Tensor:
    """Where the steps would not pay, no row is active."""
    n, lower, upper = program.n, program.lower, program.upper
    slack = (1 - program.primal) * ((upper == 0).double() - (lower == 0).double())
    if program.batch < _LEAST_BATCH or not isinstance(model.kkt, BlockKKT | SmallKKT):
        return slack.expand(program.batch, -1)
    (bounded,) = (lower[:, :n].isfinite() | upper[:, :n].isfinite()).any(0).nonzero(as_tuple=True)
    if not 0 < program.m + len(bounded) <= _MOST_VALUES or n > _MOST_VALUES:
        return slack.expand(program.batch, -1)

    assert not isinstance(model.jacobian, ImplicitMatrix)
    J, C = model.jacobian.dense(), program.feasible.matrix.dense()
    force, limits = model.offset.split([n, program.m], -1)
    most = limits.where(upper[:, n:] > 0, torch.inf)
    least = limits.where(lower[:, n:] < 0, -torch.inf)
    if len(bounded):
        units = torch.eye(n, dtype=J.dtype, device=J.device)[bounded]
        C = torch.cat([C, units.expand(len(C), -1, -1)], 1)
        least, most = (
            torch.cat([on_rows.expand(program.batch, -1), box[:, bounded].expand(program.batch, -1)], -1)
            for on_rows, box in ((least, lower), (most, upper))
        )
    inverse, schur = (
        model.kkt.eliminated if isinstance(model.kkt, BlockKKT) and not len(bounded) else eliminate(J, C)
    )
    unconstrained = -DenseMatrix(C).times(DenseMatrix(inverse).times(force))
    lengths = _step_lengths(J, C) * torch.where((least == most).all(0), _ON_EQUATIONS, 1.0)
    above, below = _beyond(schur, lengths, unconstrained, least, most)

    side = slack.expand(program.batch, -1).clone()
    side[:, n:].masked_fill_((above | below)[:, : program.m], 0)
    return side.index_copy_(1, bounded, (above.double() - below.double())[:, program.m :])


def _step_lengths(J: Tensor, C: Tensor) -> Tensor:
    """One over J's curvature along each row's normal. S's own diagonal follows J's softest direction."""
    normals = C / J.diagonal(0, 1, 2).unsqueeze(1)
    lengths = (C * normals).sum(-1).square() / (normals @ J * normals).sum(-1)
    return 0.85 * lengths.nan_to_num_(1.0)


def _beyond(schur: Tensor, lengths: Tensor, c: Tensor, least: Tensor, most: Tensor) -> tuple[Tensor, Tensor]:
    """Masks of the values that end above and below their limits, before they are clamped."""
    resolvent = lengths.unsqueeze(-1) * torch.linalg.inv_ex(schur + torch.diag_embed(lengths)).inverse
    drift = 2 * DenseMatrix(resolvent).times(c)
    reflection = resolvent.mul_(-2)
    reflection.diagonal(0, 1, 2).add_(1)
    reflect, least, s = DenseMatrix(reflection).times, least.expand_as(c), c.clone()
    for _ in range(_STEPS):
        s.lerp_(reflect(s.lerp(s.clamp(least, most), 2.0)).add_(drift), _RELAXATION)
    return s > most, s < least
