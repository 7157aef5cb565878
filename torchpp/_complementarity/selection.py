"""The nearest solution of an affine program, as a projection on the polyhedron of all its solutions.

Given one solution w, another is w + Δ in the box for which (M + Mᵀ)·Δ = 0, the bounds that Φ(w) presses on
stay in place, and Φ(w + Δ) is normal to the box at w (Adler and Gale, 1975).
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpp._batch import largest
from torchpp._complementarity.face import SHARP, Optimum, backward_error, row_sizes, snap
from torchpp._complementarity.feasible_set import FeasibleSet
from torchpp._complementarity.nearest import anchor_offset, cut_distance
from torchpp._complementarity.program import AffineForce, Model, Program
from torchpp._complementarity.singletons import Singletons
from torchpp._linalg.krylov_kkt import ImplicitMatrix
from torchpp._linalg.matrices import DenseMatrix, Matrix, SparseMatrix, assemble, assemble_sparse, sum_at

_CLEAR = 1e-10
"""A smaller share of its natural size may be a zero that the solve has blurred."""


class Selection:
    """`projection` is the program for Δ. Elements that are not `wanted` have Δ = 0.

    With `same_multipliers` it leaves out the condition on Φ(w + Δ). If the result meets that anyway, it is
    the nearest solution.
    """

    def __init__(
        self, program: Program, model: Model, found: Optimum, wanted: Tensor, same_multipliers: bool
    ) -> None:
        self._program, self._model, self._found = program, model, found
        w, n, size = found.w.where(wanted, 0.0), program.n, program.n + program.m
        J, C, value = model.jacobian, program.feasible.matrix, model.value(w)
        assert not isinstance(J, ImplicitMatrix)
        clear = max(_CLEAR, SHARP * program.tolerance)
        below, above = program.lower - w, program.upper - w
        self._side = side = torch.where(-below < above, -1.0, 1.0) * (
            above.minimum(-below) <= clear * found.units
        )
        self._pressed = pressed = (-side * value > clear * row_sizes(model, w, found.units)) | program.fixed
        fixed, idle = pressed | ~wanted, program.fixed | ~wanted
        doubled, skew = _doubled(J, program.tolerance), not same_multipliers
        symmetric = bool(doubled.values.any())
        if same_multipliers:
            fixed, idle = fixed | (program.primal == 0), idle | (program.primal > 0)
        blocks = [(n, 0, C)] + [(0, 0, J.map(torch.neg)), (0, n, C.transposed().map(torch.neg))] * skew
        blocks += [(size, 0, doubled)] * symmetric
        matrix = assemble(blocks, (size + n * symmetric, size))

        def on_rows(vector: Tensor, fill: float) -> Tensor:
            return pad(vector, (0, n * symmetric), value=fill)

        idle, side = on_rows(idle, False), on_rows(side, 0.0)
        limits = on_rows(value.where(pressed, 0.0), 0.0)
        self._singletons = Singletons(matrix, ~fixed, ~idle & (side == 0) & (limits == 0))
        fixed = fixed | self._singletons.held
        self._moving = moving = (~fixed).any(0)
        reached = matrix.map(torch.abs).times((~fixed).double()) > 0
        if symmetric:
            reached[:, size:] &= _first_of_equal_rows(doubled, moving[:n])
        idle = idle | ~reached
        self._rows = rows = (~idle).any(0)
        limits = limits.masked_fill(idle, 0)[:, rows]
        lower, upper = (bound.masked_fill(fixed, 0)[:, moving] for bound in (below, above))
        least, most = (
            (sign * torch.inf * torch.ones_like(side)).masked_fill(idle | (side == sign), 0)
            for sign in (-1, 1)
        )
        feasible = FeasibleSet(
            matrix.part(rows, moving),
            limits,
            rows[rows],
            lower,
            upper,
            max(program.precision, program.feasible.precision),
        )
        back, weights = anchor_offset(program, w)[:, moving], program.primal[moving].unsqueeze(0)
        force = AffineForce(SparseMatrix.of_diagonal(weights), -back, program.precision, definite=not skew)
        box = torch.cat([lower, least[:, rows]], -1), torch.cat([upper, most[:, rows]], -1)
        self.projection = Program(feasible, force, back, box)

    def optimum(self, projected: Optimum) -> Optimum:
        """From the answer to `projection`."""
        program, model, found = self._program, self._model, self._found
        (move, weights), (held, slack) = self._spread(projected.w, 0.0), self._spread(projected.side, 1.0)
        size = move.shape[-1]
        weights = self._singletons.balance(-anchor_offset(program, found.w), weights)
        tangent, tight = weights[:, :size], slack[:, :size] == 0
        side = held.where(self._side == 0, self._side.masked_fill(tight | ((held == 0) & (move != 0)), 0))
        side = held.where(held != 0, side).masked_fill(tight & (self._side != 0), 0)
        side = found.side.where(self._singletons.held, side)
        w = snap(program, (found.w + move).clamp(program.lower, program.upper), held.where(held != 0, side))
        symmetric = pad(weights[:, size:], (0, 2 * size - weights.shape[-1])) - tangent * program.primal

        # Enough of the way back to the first solution gives each entry the sign that the proof needs.
        miss = (
            anchor_offset(program, w)
            - model.kkt.times(tangent + symmetric)
            - model.kkt.times(symmetric, True)
        )
        needs = (tangent / move).where((self._side == 0) & (held != 0), 0.0)
        needs = (-miss / model.kkt.times(move)).where(self._pressed & tight, needs)
        tangent = tangent - 1.01 * largest(needs.nan_to_num(0.0, 0.0, 0.0)).clamp(min=0) * move
        error = backward_error(program, model.value(w), side, row_sizes(model, w, found.units))
        new = Optimum(w, side, tangent, symmetric, found.units, error, found.selected)
        return new._replace(selected=cut_distance(program, model, new).isfinite())

    def _spread(self, vector: Tensor, fill: float) -> tuple[Tensor, Tensor]:
        """One of the projection's vectors, for all unknowns and for all rows."""
        kept = torch.cat([self._moving, self._rows])
        whole = pad(vector.new_zeros(len(vector), len(self._moving)), (0, len(self._rows)), value=fill)
        return whole.masked_scatter(kept, vector).split([len(self._moving), len(self._rows)], -1)


def ways_to_select(program: Program, model: Model) -> tuple[bool, ...]:
    """The values of `same_multipliers` to try. It serves wherever (J + Jᵀ)·Δ = 0 implies J·Δ = 0."""
    J, probe = model.jacobian, _probe(program.anchor[:, : program.n])
    assert not isinstance(J, ImplicitMatrix)
    one, other, sizes = J.times(probe), J.transposed_times(probe), J.map(torch.abs).times(probe.abs())
    symmetric, skew = ((one + sign * other).abs() > program.tolerance * sizes for sign in (1, -1))
    return (True,) if not skew.any() else (False,) if (skew & ~symmetric).any() else (True, False)


def _probe(like: Tensor) -> Tensor:
    return torch.arange(1, like.shape[-1] + 1, device=like.device).double().square().sin().unsqueeze(0)


def _doubled(J: Matrix, tolerance: float) -> Matrix:
    """J + Jᵀ, without the entries that cancel."""
    if isinstance(J, DenseMatrix):
        total = J.values + J.values.mT
        return DenseMatrix(total.masked_fill_(total.abs() <= tolerance * J.values.abs(), 0))
    both, n = assemble_sparse([(0, 0, J), (0, 0, J.transposed())], J.shape), J.shape[0]
    cells, places = (both.rows * n + both.columns).unique(return_inverse=True)
    total, sizes = (sum_at(places, values, len(cells)) for values in (both.values, both.values.abs()))
    kept = (total.abs() > tolerance * sizes).any(0)
    return SparseMatrix(cells[kept] // n, cells[kept] % n, total[:, kept], J.shape)


def _first_of_equal_rows(matrix: Matrix, columns: Tensor) -> Tensor:
    """A cost that depends on a sum has one row for each of its terms."""
    keys, order = matrix.times(_probe(columns) * columns).sum(0).sort(stable=True)
    return torch.ones_like(columns).scatter_(0, order[1:], keys[1:] != keys[:-1])
