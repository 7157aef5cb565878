"""The catalogue's sets as rows and bounds, and the names of their multipliers."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpp._complementarity.feasible_set import FeasibleSet
from torchpp._linalg.matrices import DenseMatrix, Matrix, SparseMatrix, assemble
from torchpp.sets._affine import Affine
from torchpp.sets._ball import Ball
from torchpp.sets._base import ProximalTerm
from torchpp.sets._box import Box
from torchpp.sets._capped_simplex import CappedSimplex
from torchpp.sets._cone import SecondOrderCone
from torchpp.sets._constraints import join
from torchpp.sets._equations import precision
from torchpp.sets._halfspace import HalfSpace
from torchpp.sets._product import Blocks
from torchpp.sets._simplex import Simplex

Multipliers: TypeAlias = dict[str, Tensor] | tuple["Multipliers", ...]


class Linear(NamedTuple):
    column: int
    matrix: Matrix
    limits: Tensor
    equal: bool


class Curved(NamedTuple):
    columns: range
    function: Callable[[Tensor], Tensor]
    rows: int


class Shares(NamedTuple):
    """A set's part of the multipliers, each `(batch, ·)`."""

    linear: Sequence[Tensor]
    curved: Sequence[Tensor]
    lower: Tensor
    upper: Tensor


class Rows(NamedTuple):
    """A set on a flat batch. A tensor that the batch shares has 1 as its first size."""

    linear: Sequence[Linear]
    curved: Sequence[Curved]
    lower: Tensor
    upper: Tensor
    name: Callable[[Shares], Any]


class Frame(NamedTuple):
    """What a set is written for."""

    batch: torch.Size
    like: Tensor
    """A flat point in the widest dtype."""
    dtype: torch.dtype
    """That of the user's functions."""

    def flat(self, tensor: Tensor, *event: int) -> Tensor:
        """`tensor` broadcasts against `(*batch, *event)`."""
        shared = math.prod(tensor.shape[: -len(event)]) == 1
        batch = (1,) * tensor.ndim if shared else self.batch
        return tensor.expand(*batch, *event).reshape(math.prod(batch), *event)

    def shaped(self, values: Tensor, *event: int) -> Tensor:
        return values.reshape((*self.batch, *event)).to(self.dtype)

    def bounds(
        self, lower: Tensor | float = -math.inf, upper: Tensor | float = math.inf
    ) -> tuple[Tensor, Tensor]:
        n = self.like.shape[-1]
        lower, upper = (
            self.flat(each, n) if isinstance(each, Tensor) else self.like.new_full((1, n), each)
            for each in (lower, upper)
        )
        return lower, upper

    def linear(self, matrix: Tensor, limits: Tensor, *, equal: bool) -> Linear:
        m, n = matrix.shape[-2:]
        if matrix.layout == torch.strided:
            return Linear(0, DenseMatrix(self.flat(matrix, m, n)), self.flat(limits, m), equal)
        cells = matrix.to_sparse_coo().coalesce()
        rows, columns = cells.indices()
        return Linear(
            0, SparseMatrix(rows, columns, cells.values().unsqueeze(0), (m, n)), self.flat(limits, m), equal
        )


def can_be_rows(term: ProximalTerm, *, cones: bool = False) -> bool:
    """A cone's row is not smooth at the apex, so `cones` is for callers that have another method too."""
    if isinstance(term, Blocks) or hasattr(term, "parts"):
        return not term._user_defined and all(can_be_rows(part, cones=cones) for part in term.parts)  # type: ignore[union-attr]
    if isinstance(term, SecondOrderCone):
        return cones and not term._user_defined
    return isinstance(term, Box | Simplex | CappedSimplex | Affine | HalfSpace | Ball) or hasattr(
        term, "_as_rows"
    )


def rows_of(term: Any, frame: Frame) -> Rows:
    """For a term that `can_be_rows`."""
    like = frame.like
    n, shaped = like.shape[-1], frame.shaped
    event = (n,) if term.event_shape is None else term.event_shape
    if isinstance(term, Box):
        return Rows((), (), *frame.bounds(*term._bounds(like)), partial(_name_bounds, frame, event))
    if isinstance(term, Affine):
        rows = frame.linear(term._read("A", like), term._read("b", like), equal=True)
        return Rows([rows], (), *frame.bounds(), lambda shares: {"A": shaped(shares.linear[0], -1)})
    if isinstance(term, HalfSpace):
        rows = frame.linear(
            term._read("a", like).unsqueeze(-2), term._read("b", like).unsqueeze(-1), equal=False
        )
        return Rows([rows], (), *frame.bounds(), lambda shares: {"a": shaped(shares.linear[0])})
    if isinstance(term, Simplex | CappedSimplex):
        return _simplices(term, frame)
    if isinstance(term, Ball):
        radius, centre = term._radius_and_centre(like)
        ball = Curved(range(n), partial(_outside_ball, frame.flat(radius, 1), frame.flat(centre, n)), 1)
        return Rows((), [ball], *frame.bounds(), lambda shares: {"radius": shaped(shares.curved[0])})
    if isinstance(term, SecondOrderCone):
        lower = pad(like.new_zeros(1), (0, n - 1), value=-math.inf)
        return Rows((), [Curved(range(n), _outside_cone, 1)], *frame.bounds(lower), lambda shares: {})
    return _product(term, frame) if isinstance(term, Blocks) else term._as_rows(frame)


def _name_bounds(frame: Frame, event: tuple[int, ...], shares: Shares) -> dict[str, Tensor]:
    return {"lower": frame.shaped(shares.lower, *event), "upper": frame.shaped(shares.upper, *event)}


def _outside_ball(radius: Tensor, centre: Tensor, z: Tensor) -> Tensor:
    """Smooth, with the value and the slope of ‖z − centre‖ − radius at the boundary."""
    return ((z - centre).square().sum(-1, keepdim=True) - radius.square()) / (
        2 * radius.where(radius > 0, 1.0)
    )


def _outside_cone(z: Tensor) -> Tensor:
    """Convex and smooth for t > 0, with the value and the slope of ‖x‖ − t at the boundary."""
    t, x = z[:, :1], z[:, 1:]
    return (x.square().sum(-1, keepdim=True) / t.clamp(min=1e-100) - t) / 2


def _simplices(term: Simplex | CappedSimplex, frame: Frame) -> Rows:
    like, shape = frame.like, term.event_shape
    n, columns = like.shape[-1], torch.arange(like.shape[-1], device=like.device)
    sums = SparseMatrix(columns // shape[-1], columns, like.new_ones(1, n), (n // shape[-1], n))
    capped = isinstance(term, CappedSimplex)

    def name(shares: Shares) -> dict[str, Tensor]:
        bounds, total = _name_bounds(frame, shape, shares), frame.shaped(shares.linear[0], *shape[:-1])
        if capped:
            return {"sum": total, "lower": bounds["lower"], "cap": bounds["upper"]}
        return {"radius": total, "lower": bounds["lower"]}

    bounds = frame.bounds(*term._bounds(like)) if isinstance(term, CappedSimplex) else frame.bounds(0.0)
    return Rows([Linear(0, sums, frame.flat(term._radii(like), sums.shape[0]), True)], (), *bounds, name)


def _product(term: Blocks[Any], frame: Frame) -> Rows:
    written: dict[int, Rows] = {}
    for part, size in zip(term.parts, term._sizes, strict=True):
        if id(part) not in written:
            written[id(part)] = rows_of(part, frame._replace(like=frame.like[:, :size]))
    parts, starts = [written[id(part)] for part in term.parts], list(accumulate(term._sizes, initial=0))

    def bounds(shares: Shares) -> Sequence[tuple[Tensor, ...]]:
        return list(
            zip(shares.lower.split(term._sizes, -1), shares.upper.split(term._sizes, -1), strict=True)
        )

    lower, upper = join([part.lower for part in parts], -1), join([part.upper for part in parts], -1)
    return _joined(parts, starts, lower, upper, bounds)


def intersected(parts: Sequence[Rows]) -> Rows:
    # Unlike maximum, this does not halve the derivative at a tie.
    lower = reduce(lambda a, b: a.where(a >= b, b), (part.lower for part in parts))
    upper = reduce(lambda a, b: a.where(a <= b, b), (part.upper for part in parts))

    def bounds(shares: Shares) -> Sequence[tuple[Tensor, ...]]:
        """The first set with the tightest bound gets its multiplier."""
        owned, below, above = [], shares.lower, shares.upper
        for part in parts:
            owned.append((below.where(part.lower == lower, 0.0), above.where(part.upper == upper, 0.0)))
            below, above = below - owned[-1][0], above - owned[-1][1]
        return owned

    return _joined(parts, [0] * len(parts), lower, upper, bounds)


def _joined(
    parts: Sequence[Rows],
    starts: Sequence[int],
    lower: Tensor,
    upper: Tensor,
    bounds: Callable[[Shares], Sequence[tuple[Tensor, ...]]],
) -> Rows:
    placed = list(zip(parts, starts, strict=False))
    linear = [each._replace(column=each.column + start) for part, start in placed for each in part.linear]
    curved = [
        each._replace(columns=range(each.columns.start + start, each.columns.stop + start))
        for part, start in placed
        for each in part.curved
    ]

    def name(shares: Shares) -> tuple[Any, ...]:
        straight, bent = iter(shares.linear), iter(shares.curved)
        return tuple(
            part.name(Shares([next(straight) for _ in part.linear], [next(bent) for _ in part.curved], *own))
            for part, own in zip(parts, bounds(shares), strict=True)
        )

    return Rows(linear, curved, lower, upper, name)


class Written(NamedTuple):
    feasible: FeasibleSet
    name: Callable[[Tensor], Multipliers]
    """From the flat multipliers of the rows, the lower bounds and the upper bounds."""


def write(term: ProximalTerm, frame: Frame) -> Written:
    """With the graph of the set's tensors, if grad is enabled."""
    rows, like = rows_of(term, frame), frame.like
    n, counts, bends = (
        like.shape[-1],
        [each.matrix.shape[0] for each in rows.linear],
        [each.rows for each in rows.curved],
    )
    linear = rows.linear or [Linear(0, DenseMatrix(like.new_zeros(1, 0, n)), like.new_zeros(1, 0), False)]
    blocks = [
        (row, each.column, each.matrix)
        for row, each in zip(accumulate(counts, initial=0), linear, strict=False)
    ]
    equal = [like.new_full(each.limits.shape[1:], each.equal, dtype=torch.bool) for each in linear]

    def curved(z: Tensor) -> Tensor:
        return torch.cat(
            [each.function(z[:, each.columns.start : each.columns.stop]) for each in rows.curved], -1
        )

    def name(flat: Tensor) -> Multipliers:
        *own, lower, upper = flat.split([*counts, *bends, n, n], -1)
        return rows.name(Shares(own[: len(counts)], own[len(counts) :], lower, upper))

    rounding = precision(term._given_tensors())
    feasible = FeasibleSet(
        assemble(blocks, (sum(counts), n)),
        join([each.limits for each in linear], -1),
        torch.cat(equal),
        rows.lower,
        rows.upper,
        max(rounding, torch.finfo(frame.dtype).eps) if bends else rounding,
        curved if bends else None,
        sum(bends),
    )
    return Written(feasible, name)
