"""Φ and its box: values, linear models and the natural sizes of the unknowns."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpp._complementarity.derivatives import Differentiator
from torchpp._complementarity.feasible_set import FeasibleSet
from torchpp._linalg.kkt import KKT, shared_or_taken
from torchpp._linalg.krylov_kkt import ImplicitMatrix
from torchpp._linalg.matrices import Matrix, assemble
from torchpp._linalg.structure import add, kkt_of

EPS = torch.finfo(torch.float64).eps
_FAR = 1e100
"""Stands for a bound that only some batch elements have."""


class AffineForce(NamedTuple):
    matrix: Matrix
    offset: Tensor
    precision: float
    """The relative rounding in the data."""
    definite: bool
    """Whether it is known to be strongly monotone."""


class GeneralForce(NamedTuple):
    function: Callable[[Tensor], Tensor]
    dtype: torch.dtype
    admit: Callable[[Tensor], Tensor]
    """From a point to a near one at which F may be called."""


class Model(NamedTuple):
    """Φ(w) ≈ kkt·w + offset."""

    kkt: KKT
    offset: Tensor
    jacobian: Matrix | ImplicitMatrix
    """F's part of `kkt`."""

    def value(self, w: Tensor) -> Tensor:
        return self.kkt.times(w).add_(self.offset)

    def terms(self, w: Tensor) -> Tensor:
        """The size of what each entry of Φ is a sum of."""
        return self.kkt.absolute_times(w.abs()).add_(self.offset.abs())


class Pairs(NamedTuple):
    """The finite bounds: sign·(w[unknown] − bound) ≥ 0."""

    unknown: Tensor
    sign: Tensor
    bound: Tensor


class Program:
    def __init__(
        self,
        feasible: FeasibleSet,
        force: AffineForce | GeneralForce,
        anchor: Tensor,
        box: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """`box` is for rows whose kind differs between batch elements."""
        self.feasible, self.force = feasible, force
        self.batch, self.n = anchor.shape
        self.lower, self.upper = box or feasible.box()
        self.fixed = self.lower == self.upper
        self.free = (~self.fixed).double()
        self._all_free = not self.fixed.any()
        self.m = self.lower.shape[-1] - self.n
        self.anchor = pad(anchor, (0, self.m))
        self.primal = pad(anchor.new_ones(self.n), (0, self.m))
        """1 for the user's variables, and 0 for the multipliers."""
        self.affine = isinstance(force, AffineForce) and feasible.curved is None
        self.moves_freely = isinstance(force, AffineForce)
        self.definite = isinstance(force, AffineForce) and force.definite
        self.precision = force.precision if isinstance(force, AffineForce) else torch.finfo(force.dtype).eps
        if feasible.curved is not None:
            self.precision = max(self.precision, feasible.precision)
        self.tolerance = max(32 * EPS, 2 * self.precision, 2 * feasible.precision)
        """The backward error that rounding explains."""
        self.of_force, self._of_curvature = Differentiator(lift=feasible.curved is None), Differentiator()
        self._of_rows = Differentiator(implicit=False)
        self._latest: Model | None = None

    @cached_property
    def pairs(self) -> Pairs:
        bounds = torch.cat(
            [self.lower.masked_fill(self.fixed, -torch.inf), self.upper.masked_fill(self.fixed, torch.inf)],
            -1,
        )
        (places,) = bounds.isfinite().any(0).nonzero(as_tuple=True)
        size = self.n + self.m
        return Pairs(
            places % size, 1 - 2 * (places // size).double(), bounds[:, places].nan_to_num(0.0, _FAR, -_FAR)
        )

    def on_free(self, vector: Tensor) -> Tensor:
        """Zeros the entries of the fixed unknowns, in place."""
        return vector if self._all_free else vector.mul_(self.free)

    @cached_property
    def rounding(self) -> Tensor:
        """The relative rounding in each entry of Φ."""
        return self.primal * self.precision + (1 - self.primal) * self.feasible.precision

    @property
    def constant_model(self) -> Model:
        """Of an affine program."""
        return self.linearise(self.anchor, self.anchor[:, : self.n])

    def take(self, index: Tensor) -> Self | None:
        """For some batch elements, if that saves work."""
        if not self.affine or (model := self._latest) is None or (kkt := model.kkt.take(index)) is None:
            return None
        part = copy.copy(self)
        part.batch, part.anchor = len(index), self.anchor[index]
        for name in ("lower", "upper", "fixed", "free"):
            setattr(part, name, shared_or_taken(getattr(self, name), index))
        part.pairs = self.pairs._replace(bound=shared_or_taken(self.pairs.bound, index))
        part._latest = model._replace(kkt=kkt, offset=shared_or_taken(model.offset, index))
        return part

    def admit(self, w: Tensor) -> Tensor:
        """Where F stands in for its value at w."""
        z = w[:, : self.n].clamp(self.feasible.lower, self.feasible.upper)
        return z if isinstance(self.force, AffineForce) else self.force.admit(z)

    def linearise(self, w: Tensor, called: Tensor) -> Model:
        """`called` is what `admit` gave for w."""
        if self._latest is not None and (self.affine or self._is_latest(w, called)):
            return self._latest
        self._latest_at = w, called
        force, feasible = self.force, self.feasible
        z, multipliers = w[:, : self.n], w[:, self.n + feasible.matrix.shape[0] :]
        J: Matrix | ImplicitMatrix
        if isinstance(force, AffineForce):
            J, offset = force.matrix, force.offset
        else:
            with torch.enable_grad():
                value = force.function(leaf := called.to(force.dtype, copy=True).requires_grad_())
            J = self.of_force.jacobian(value, leaf)
            offset = value.detach() - J.times(leaf.detach().double())
        square, C, limits = J, feasible.matrix, feasible.offsets()
        if feasible.curved is not None:
            with torch.enable_grad():
                excess = feasible.curved(leaf := z.clone().requires_grad_())
                normal = weighted_normal(excess, leaf, multipliers, create_graph=True)
            normals, hessian = self._of_rows.jacobian(excess, leaf), self._of_curvature.jacobian(normal, leaf)
            assert not isinstance(normals, ImplicitMatrix)
            square, C = add(J, hessian), assemble([(0, 0, C), (C.shape[0], 0, normals)], (self.m, self.n))
            offset = offset - hessian.times(z)
            limits = torch.cat([limits.expand(self.batch, -1), normals.times(z) - excess.detach()], -1)
        batch = max(len(offset), len(limits))
        kkt = kkt_of(square, C, self.batch, self._latest and self._latest.kkt)
        self._latest = Model(kkt, torch.cat([offset.expand(batch, -1), limits.expand(batch, -1)], -1), J)
        return self._latest

    def _is_latest(self, w: Tensor, called: Tensor) -> bool:
        return called.equal(self._latest_at[1]) and (
            self.feasible.curved is None or w.equal(self._latest_at[0])
        )

    def evaluate(self, w: Tensor, called: Tensor, model: Model) -> Tensor:
        """Φ(w), with F continued linearly from `called`."""
        if self.affine:
            return model.value(w)
        force, z = self.force, w[:, : self.n]
        if isinstance(force, AffineForce):
            return self._constrained(w, force.matrix.times(z) + force.offset)
        value = force.function(point := called.to(force.dtype)).double()
        return self._constrained(w, value if point.equal(z) else value + model.jacobian.times(z - point))

    def with_force(self, w: Tensor, force: Tensor) -> tuple[Tensor, Tensor]:
        """Φ(w) for this value of F, and the size of its terms."""
        value, z, (m, n) = self._constrained(w, force), w[:, : self.n].abs(), self.feasible.matrix.shape
        sizes = self.feasible.matrix.map(torch.abs)
        # The entries of a row may all vanish at a solution.
        rows = sizes.times(z + 1e-2 * z.mean(-1, keepdim=True)) + self.feasible.offsets().abs()
        terms = [force.abs() + sizes.transposed_times(w[:, n : n + m].abs()), rows]
        if self.feasible.curved is not None:
            assert self._latest is not None
            terms.append(self._latest.terms(pad(z, (0, self.m)))[:, n + m :])
        return value, torch.cat(terms, -1)

    def _constrained(self, w: Tensor, force: Tensor) -> Tensor:
        with torch.set_grad_enabled(self.feasible.curved is not None):
            return traced_value(self.feasible, w, force, create_graph=False).detach()


def traced_value(feasible: FeasibleSet, w: Tensor, force: Tensor, create_graph: bool = True) -> Tensor:
    """Φ(w) with its graph, where `force` is F(z)."""
    z, linear, curved = w.split([force.shape[-1], feasible.matrix.shape[0], feasible.curved_rows], -1)
    parts = [force + feasible.matrix.transposed_times(linear), feasible.offsets() - feasible.matrix.times(z)]
    if feasible.curved is not None:
        excess = feasible.curved(z := z if z.requires_grad else z.clone().requires_grad_())
        parts = [parts[0] + weighted_normal(excess, z, curved, create_graph), parts[1], -excess]
    return torch.cat(parts, -1)


def weighted_normal(excess: Tensor, z: Tensor, multipliers: Tensor, create_graph: bool) -> Tensor:
    """∇c(z)ᵀλ."""
    return torch.autograd.grad(excess, z, multipliers, retain_graph=True, create_graph=create_graph)[0]
