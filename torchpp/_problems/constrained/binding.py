"""Whether an inclusion is solved with its constraints as rows, and what that needs before the first step."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchpp._batch import widen, widest_dtype
from torchpp._complementarity.derivatives import OpaqueError
from torchpp._complementarity.feasible_set import FeasibleSet, between
from torchpp._complementarity.program import AffineForce, GeneralForce, Program
from torchpp._complementarity.projection import find_inside, retraction
from torchpp._complementarity.search import Searcher
from torchpp._deadline import OutOfTimeError, deadline
from torchpp._linalg.krylov_kkt import ImplicitMatrix
from torchpp._linalg.lifted_kkt import RankOneBlocks
from torchpp._linalg.matrices import DenseMatrix
from torchpp._linalg.structure import is_definite
from torchpp._problems.constrained.affine import affine_parts
from torchpp._problems.constrained.task import ConstrainedTask
from torchpp._problems.data.mean import DataMean
from torchpp._problems.general.task import InclusionTask
from torchpp._problems.task import Request, Task
from torchpp.operators._autograd import _record
from torchpp.sets._equations import precision
from torchpp.sets._multipliers import has_part
from torchpp.sets._row_set import RowSet, naming_conflicts, refuse_crossed_bounds
from torchpp.sets._rows import Frame, can_be_rows, write
from torchpp.sets._simplex import Simplex

_LEAST_FOR_ROWS = 1_000
"""Variables. With fewer, asking for F's structure costs about as much as a solve."""


class _UnfitError(Exception):
    """With the reason, as a clause."""


def task_for(plain: InclusionTask, request: Request, default_anchor: Callable[[], Tensor] | None) -> Task:
    """`default_anchor` is given if the user has chosen none. Then `plain.anchor` only has the right shape."""
    required = request.rows or (request.rows is None and has_part(plain.B, RowSet))
    if required or (request.rows is None and _has_many_simplices(plain)):
        try:
            task = _with_rows(plain, request.nearest, default_anchor)
            if required or _is_flat_and_sparse(task):
                return task
        except _UnfitError as error:
            if request.rows:
                raise ValueError(
                    f"InteriorPoint cannot solve this problem: {error}. Leave out method."
                ) from None
    with deadline(None):
        return plain if default_anchor is None else replace(plain, anchor=default_anchor())


def _has_many_simplices(plain: InclusionTask) -> bool:
    batch, size = plain.anchor.shape
    stacked = isinstance(plain.B, Simplex) and len(plain.B.event_shape) > 1
    return stacked and batch == 1 and size >= _LEAST_FOR_ROWS and not isinstance(plain.F, DataMean)


def _is_flat_and_sparse(task: ConstrainedTask) -> bool:
    """Projections find the active set slowly where F has flat directions, and factors are cheap here."""
    if not task.callable_at_start or task.plain.modulus() is not None:
        return False
    J = task.first_model().jacobian
    if isinstance(J, ImplicitMatrix | DenseMatrix):
        return isinstance(J, RankOneBlocks)
    return not is_definite(J.sparse(), 1e-3)


def _with_rows(
    plain: InclusionTask, nearest: bool, default_anchor: Callable[[], Tensor] | None
) -> ConstrainedTask:
    B, dtype = plain.B, plain.anchor.dtype
    if B is None or not can_be_rows(B, cones=True):
        raise _UnfitError("B must be a set that linear or smooth constraints describe")
    if widest_dtype(plain.anchor.device) != torch.float64:
        raise _UnfitError(f"it needs float64, which {plain.anchor.device} lacks")
    frame = Frame(plain.batch_shape, widen(plain.anchor), dtype)
    written = write(B, frame)
    feasible, inside, callable_at_start = written.feasible.map(torch.detach), None, True
    refuse_crossed_bounds(B, feasible, frame.batch)
    centre = between(feasible.lower, feasible.upper, torch.zeros_like(frame.like))
    force: AffineForce | GeneralForce
    if (parts := affine_parts(plain.F, frame)) is not None:
        matrix, offset = parts[0].map(torch.detach), parts[1].detach()
        rounding = precision(() if plain.F is None else plain.F._given_tensors())  # type: ignore[attr-defined]
        force = AffineForce(matrix, offset, rounding, is_definite(matrix, rounding**0.6))
    else:
        with naming_conflicts(B, frame.batch):
            force, inside, callable_at_start = _general_force(plain, feasible, centre)

    stands_in = False
    if default_anchor is not None:
        # Projecting the centre costs as much as the solve, which is not worth it where it selects nothing.
        idle = not nearest or (isinstance(force, AffineForce) and force.definite)
        stands_in = idle and not (len(centre) == 1 and getattr(B, "_is_dense_and_linear", False))
        try:
            plain = replace(plain, anchor=centre.to(dtype) if stands_in else default_anchor())
        except OutOfTimeError:
            plain, stands_in = replace(plain, anchor=centre.to(dtype)), True
    program = Program(feasible, force, widen(plain.anchor))
    searcher = Searcher(program, nearest, inside)
    task = ConstrainedTask(
        plain, frame, written.name, searcher, default_anchor if stands_in else None, callable_at_start
    )
    if callable_at_start:
        try:
            with naming_conflicts(B, frame.batch):
                task.slope  # noqa: B018
        except OpaqueError as error:
            raise _UnfitError(f"autograd cannot follow F. It said: {error}") from None
    return task


def _general_force(
    plain: InclusionTask, feasible: FeasibleSet, centre: Tensor
) -> tuple[GeneralForce, Tensor | None, bool]:
    """Also returns a strictly feasible point, if it finds one, and whether there is time to call F."""
    dtype = plain.anchor.dtype

    def function(z: Tensor) -> Tensor:
        try:
            return _record(lambda point, _: plain.operator(point), z, True)
        except RuntimeError as error:
            if "requires grad" in str(error):
                raise OpaqueError(str(error)) from error
            raise

    def into_domain(z: Tensor) -> Tensor:
        return z if plain.domain is None else widen(plain.project_to_domain(z.to(dtype)))

    confined = plain.domain is plain.B
    try:
        inside = find_inside(feasible, centre, widen(plain.anchor if plain.start is None else plain.start))
    except OutOfTimeError:
        return GeneralForce(function, dtype, (lambda z: z) if confined else into_domain), None, not confined
    if confined and inside is None and feasible.curved is not None:
        raise _UnfitError(
            'F may be called only in the set, which has no interior. If F allows, pass domain="everywhere"'
        )
    admit = retraction(feasible, inside, into_domain) if confined else into_domain
    return GeneralForce(function, dtype, admit), inside, True
