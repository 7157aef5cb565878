"""Sets whose projection has no closed form, and is found from their rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchpp._batch import widen
from torchpp._complementarity.feasible_set import FeasibleSet, between
from torchpp._complementarity.projection import Projected, find_inside, project
from torchpp._complementarity.rays import ConflictError
from torchpp._linalg.matrices import DenseMatrix
from torchpp.sets._active_set import project_by_active_set
from torchpp.sets._ball import Ball
from torchpp.sets._base import ConvexSet, ProximalTerm
from torchpp.sets._box import check_bounds
from torchpp.sets._rows import Frame, Rows, can_be_rows, write

_FEW_VARIABLES = 10
"""Up to this many, the finite method is the faster one."""
_MOST_FOR_FINITE_METHOD = 300
"""Each of its steps takes an SVD, and it needs about one step for each variable."""
_SHARP = 30
"""A backward error, in roundings."""


class UnsettledError(RuntimeError):
    """The steps towards a projection did not reach it."""


@contextmanager
def naming_conflicts(term: ProximalTerm, batch: torch.Size) -> Iterator[None]:
    try:
        yield
    except ConflictError as error:
        own = error if term.batch_shape else ConflictError(error.empty[:1], error.kinds, error.mismatch)
        raise own.explained(term._name, batch) from None


def refuse_crossed_bounds(term: ProximalTerm, feasible: FeasibleSet, batch: torch.Size) -> None:
    """Those of different sets in an intersection."""
    if not feasible.lower.is_meta and (feasible.lower > feasible.upper).any():
        bounds = torch.broadcast_tensors(feasible.lower, feasible.upper)
        dtype = torch.float64 if feasible.precision < 1e-10 else torch.float32
        lower, upper = (each.reshape(*(batch if len(each) > 1 else ()), -1).to(dtype) for each in bounds)
        check_bounds(lower, upper, term._name)


def frame_of(term: ProximalTerm, z: Tensor) -> Frame:
    """For points such as the flat z. Its `like` is z on the whole batch."""
    batch = torch.broadcast_shapes(z.shape[:-1], term.batch_shape) if term.batch_shape else z.shape[:-1]
    return Frame(batch, widen(z).expand(*batch, -1).reshape(-1, z.shape[-1]), z.dtype)


def project_on_rows(feasible: FeasibleSet, z: Tensor) -> Projected:
    if z.dtype != torch.float64:
        # The device has none. Only a polyhedron's multipliers come this way.
        dense = replace(feasible, matrix=DenseMatrix(feasible.matrix.dense()), equal=feasible.equal.cpu())
        found = project_on_rows(dense.map(lambda values: widen(values.cpu())), widen(z.cpu()))
        return Projected(*(part.to(z.dtype).to(z.device) for part in found))
    tensors = z, feasible.matrix.values, feasible.limits, feasible.lower, feasible.upper
    traced = any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)
    if torch.is_grad_enabled() and not traced:
        captures = feasible.curved is not None and feasible.curved(z.detach()).requires_grad
        traced = captures or any(tensor.requires_grad for tensor in tensors)
    with torch.inference_mode(False):
        return project(feasible, z, traced)


class RowSet(ConvexSet):
    def _as_rows(self, frame: Frame) -> Rows:
        raise NotImplementedError

    @property
    def _is_dense_and_linear(self) -> bool:
        """Only such a set is checked when it is built. For another, that would cost as much as a solve."""
        parts = [part for part in self.modules() if isinstance(part, ProximalTerm)]
        tensors = (*self.parameters(), *self.buffers())
        curved = any(isinstance(part, Ball) or part._user_defined for part in parts)
        return can_be_rows(self) and not curved and all(tensor.layout == torch.strided for tensor in tensors)

    def _flat_project(self, z: Tensor) -> Tensor:
        frame = frame_of(self, z)
        if not frame.batch.numel():
            return z.expand(*frame.batch, -1).clone()
        finite = frame.like.isfinite().all(-1, keepdim=True)
        feasible = write(self, frame).feasible
        refuse_crossed_bounds(self, feasible, frame.batch)
        with naming_conflicts(self, frame.batch):
            x = self._project(feasible, frame.like.where(finite, 0))
        return x.where(finite, torch.nan).reshape(*frame.batch, -1).to(z.dtype)

    def _project(self, feasible: FeasibleSet, z: Tensor) -> Tensor:
        (m, n), polyhedral = feasible.matrix.shape, feasible.curved is None
        if z.dtype != torch.float64 and not polyhedral:
            raise TypeError(
                f"{self._name}: curved constraints need float64, which {z.device} lacks. Use the CPU."
            )
        if polyhedral and (
            z.dtype != torch.float64 or (n <= _FEW_VARIABLES and isinstance(feasible.matrix, DenseMatrix))
        ):
            return project_by_active_set(feasible, z)
        x, _, error = project_on_rows(feasible, z)
        if (
            polyhedral
            and min(m, n) <= _MOST_FOR_FINITE_METHOD
            and n <= 10 * _MOST_FOR_FINITE_METHOD
            and (error > _SHARP).any()
        ):
            return project_by_active_set(feasible, z)
        if not (error * max(feasible.precision, 1e-14) <= max(1e-8, _SHARP * feasible.precision)).all():
            advice = "" if polyhedral else ", and check that g is convex and smooth, and negative somewhere"
            raise UnsettledError(
                f"{self._name}: the projection did not settle. Rescale the coordinates to like sizes{advice}."
            )
        return x

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        frame = frame_of(self, zeros)
        rows = self._as_rows(frame)
        centre = between(rows.lower, rows.upper, frame.like)
        try:
            return self._flat_project(centre.reshape(*frame.batch, -1).to(zeros.dtype))
        except UnsettledError:
            # The centre may project on a kink that the solution is far from.
            if (inside := find_inside(write(self, frame).feasible.map(torch.detach), centre, centre)) is None:
                raise
            return inside.reshape(*frame.batch, -1).to(zeros.dtype, copy=True)

    def _refuse_conflicts(self) -> None:
        """Every projection and solve refuses them too."""
        if (zeros := self._zeros()).is_meta:
            return
        with torch.no_grad():
            frame = frame_of(self, zeros)
            feasible = write(self, frame).feasible
            refuse_crossed_bounds(self, feasible, frame.batch)
            centre = between(feasible.lower, feasible.upper, frame.like)
            if not _is_plainly_feasible(feasible, centre):
                with naming_conflicts(self, frame.batch):
                    self._project(feasible, centre)


def _is_plainly_feasible(feasible: FeasibleSet, centre: Tensor) -> bool:
    """If the centre satisfies the rows, or if they are independent and there are no bounds."""
    excess, (m, n) = feasible.excess(centre), feasible.matrix.shape
    if (excess.abs().where(feasible.equal, excess) <= 0).all():
        return True
    if m > n or feasible.lower.isfinite().any() or feasible.upper.isfinite().any():
        return False
    rows = feasible.matrix.dense()
    gram = rows @ rows.mT
    gram.diagonal(0, 1, 2).mul_(1 - 1e-12)
    return not torch.linalg.cholesky_ex(gram.mT).info.any()
