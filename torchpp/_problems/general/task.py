"""Calls to the user's F and B, and the certificate max(‖v‖, ε)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchpp._batch import dot, largest, norm, pick, widen
from torchpp._problems.general.bounds import FlatBounds
from torchpp._problems.general.confirmation import confirm, distance_if_nearest
from torchpp._problems.general.inset import Inset
from torchpp._problems.general.modulus import fixes_solution, known_modulus
from torchpp._problems.general.scale import ScaleEstimate, measure_scale
from torchpp._problems.general.shared_jacobian import SharedJacobian, is_worth_sharing
from torchpp._problems.general.splitting import STEP_SHARE
from torchpp._problems.task import Accuracy, Candidates, Certificate, Claim, Kind, Task, Triple
from torchpp.operators._affine import Affine, Dense
from torchpp.operators._base import AffineForm, affine_form, is_monotone_by_construction
from torchpp.operators._fixed_weights import FixedWeights
from torchpp.operators._jacobians import random_signs
from torchpp.operators._tape import CallCounter, Tape
from torchpp.sets._base import ConvexSet, ProximalTerm, Reduction
from torchpp.sets._checks import check_output
from torchpp.sets._multipliers import has_rows, multipliers_at


@dataclass(frozen=True)
class InclusionTask(Task):
    kind = Kind.INCLUSION

    F: Callable[[Tensor], Tensor] | None
    B: ProximalTerm | None
    domain: ProximalTerm | None
    anchor: Tensor
    start: Tensor | None
    batch_shape: torch.Size
    calls: CallCounter = field(default_factory=CallCounter)
    inset: Inset = field(default_factory=Inset)
    declared_modulus: float | Tensor | None = None

    def operator(self, z: Tensor) -> Tensor:
        if self.F is None:
            return torch.zeros_like(z)
        if not torch.is_grad_enabled() and self._affine is not None:
            return self._by_affine_form(z)
        point = self.unflatten(z)
        if self._is_ours:
            force = self._weights.call(self.F, point)
        if not self._is_ours or (force.shape, force.dtype) != (point.shape, point.dtype):
            # F gets a copy, since a module may work in place.
            force = check_output(self._weights.call(self.F, point.clone()), point, "The operator F")
        return self._counted(z, force.reshape(z.shape))

    def passing_operator(self, z: Tensor) -> Tensor:
        """F for the iterations within a step, which are not audited. Its next call may overwrite this."""
        if self.F is None or self._is_ours or self._affine is not None:
            return self.operator(z)
        self.calls.count += 1
        flat = len(self.batch_shape) == 1
        point = (z if flat else self.unflatten(z)).clone()
        force = self._weights.call(self.F, point)
        if not (isinstance(force, Tensor) and force.shape == point.shape and force.dtype == z.dtype):
            check_output(force, point, "The operator F")
        return force if flat else force.reshape(z.shape)

    def _by_affine_form(self, z: Tensor) -> Tensor:
        assert self._affine is not None
        return self._counted(z, self._affine.offset.addmm(z, self._affine.matrix.T))

    def _counted(self, z: Tensor, force: Tensor) -> Tensor:
        self.calls.count += 1
        if not self._is_ours:
            self.calls.recent.append((z.detach(), force.detach()))
        return force

    @cached_property
    def _weights(self) -> FixedWeights:
        return FixedWeights()

    @cached_property
    def _is_ours(self) -> bool:
        """Whether all that is claimed of F holds by construction, so that its calls need no watching."""
        return self.declared_modulus is None and is_monotone_by_construction(self.F)

    def tape(self, y: Tensor) -> Tape:
        """For products with F's Jacobian at y. It need not reach F's parameters."""
        return Tape(self.operator if self._affine is None else self._by_affine_form, y, self.calls)

    @cached_property
    def _affine(self) -> AffineForm | None:
        """On the flat batch. It is formed only where that is free, or where the batch repays it."""
        stored = type(self.F) is Affine and type(self.F.linear) is Dense
        with torch.no_grad():
            points = self.unflatten(self.anchor)
            form = affine_form(self.F, points) if stored or is_worth_sharing(self.anchor) else None
            if form is None:
                return None
            return AffineForm(
                form.matrix.detach(), form.offset.detach().expand_as(points).reshape(self.anchor.shape)
            )

    def exact_slope(self) -> Tensor | None:
        """F's typical slope, if its matrix is at hand."""
        shared = None if self._affine is None else self._shared_jacobian
        return None if shared is None else shared.slope

    def shared_jacobian(self) -> SharedJacobian | None:
        """F's Jacobian, if it seems to be the same for all elements and at all points."""
        return self._shared_jacobian

    @cached_property
    def _shared_jacobian(self) -> SharedJacobian | None:
        if self.F is None or not is_worth_sharing(self.anchor):
            return None
        if self._affine is not None:
            known = None if (own := self.own_modulus()) is None else own[:1]
            shared: SharedJacobian | None = SharedJacobian(self._affine.matrix, exact=True, modulus=known)
        else:
            shared = SharedJacobian.measured(self.tape(self._scattered()))
        return shared if shared is not None and 0 < shared.slope < torch.inf else None

    def definite_jacobian(self, tape: Tape) -> SharedJacobian | None:
        """The shared Jacobian, if the solve has used one, it is definite, and it holds at F's `tape`."""
        shared: SharedJacobian | None = vars(self).get("_shared_jacobian")
        return shared if shared is not None and shared.modulus is not None and shared.holds_at(tape) else None

    def _scattered(self) -> Tensor:
        """Points that differ between elements, so that only an affine F has one Jacobian at all of them."""
        near = self._estimates[0].point
        shares = random_signs(near.T, 0).T * random_signs(near, 1)
        return self.confine(self.B, near.addcmul(shares, largest(near.abs()).clamp(min=1)))

    @cached_property
    def _bounds(self) -> FlatBounds | None:
        return FlatBounds.of(self.B, self.unflatten(self.anchor))

    def inside_bounds(self, z: Tensor) -> Tensor | None:
        """1 for a coordinate that is strictly within its bounds, and else 0. None unless B is a box."""
        if self.B is None:
            return torch.ones_like(z)
        return None if self.inset or self._bounds is None else self._bounds.inside(z)

    def resolvent_diagonal(self, u: Tensor) -> Tensor | None:
        """All of the resolvent's Jacobian, if it is known without autograd."""
        return self.inside_bounds(u) if self.B is None or u.dtype == self.anchor.dtype else None

    def interval(self) -> tuple[float, float] | None:
        """The bounds, if B is a box with the same constant ones for all coordinates."""
        return None if self.inset or self._bounds is None else self._bounds.interval

    def _clamped(self, z: Tensor) -> Tensor | None:
        return None if self.inset or self._bounds is None else self._bounds.clamped(z)

    def resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        if self.B is None:
            return z
        if (clamped := self._clamped(z)) is not None:
            return clamped
        B, steps = self.B, self.unflatten(step)
        return self.inset.project(lambda u: B._flat_resolvent(self.unflatten(u), steps).reshape(u.shape), z)

    def tie(self, values: Tensor, reduce: Reduction) -> Tensor:
        """`values`, reduced over the coordinates that B couples. Steps that are so tied suit `resolvent`."""
        if self.B is None or values.shape[-1] == 1:
            return values
        return self.B._tie(self.unflatten(values), reduce).reshape(len(values), -1)

    def widen(self, values: Tensor) -> Tensor:
        """In the widest dtype that `resolvent` takes. A user's own may hold float32 constants."""
        return widen(values) if self._built_in else values

    @cached_property
    def _built_in(self) -> bool:
        parts = () if self.B is None else self.B.modules()
        return not any(isinstance(part, ProximalTerm) and part._user_defined for part in parts)

    def project_to_domain(self, z: Tensor) -> Tensor:
        return self.confine(self.domain, z)

    def confine(self, term: ProximalTerm | None, z: Tensor) -> Tensor:
        if term is None:
            return z
        if term is self.B and (clamped := self._clamped(z)) is not None:
            return clamped

        def project(u: Tensor) -> Tensor:
            return term._flat_project_to_domain(self.unflatten(u)).reshape(u.shape)

        return self.inset.project(project, z) if term is self.B else project(z)

    def has_operator(self) -> bool:
        return self.F is not None

    def is_variational_inequality(self) -> bool:
        return self.B is None or isinstance(self.B, ConvexSet)

    def jacobian_if_affine(self) -> Tensor | None:
        if self.F is None:
            return self.anchor.new_zeros(1, 1)
        if isinstance(self.F, Affine) and isinstance(self.F.linear, Dense) and self.F.linear.matrix.ndim == 2:
            return self.F.linear.matrix.detach()
        return self.F.weight.detach() if type(self.F) is nn.Linear else None

    @cached_property
    def _modulus(self) -> Tensor | None:
        modulus = known_modulus(self).clamp(min=0)
        return modulus if modulus.any() else None

    def modulus(self) -> Tensor | None:
        return self._modulus

    def own_modulus(self) -> Tensor | None:
        """`modulus`, unless it rests on the user's word."""
        return self._modulus if self.declared_modulus is None else None

    def note_regular(self, elements: Tensor) -> None:
        """At these elements' latest points the linearised problem has been seen to have one solution."""
        vars(self)["_regular"] = elements | vars(self).get("_regular", False)

    def note_conditioned(self, tape: Tape, shared: SharedJacobian | None) -> None:
        """Every element's linearised problem is well conditioned at the point of F's `tape`."""
        vars(self)["_conditioned"] = tape, shared

    def conditioned_at(self, y: Tensor) -> tuple[Tape, SharedJacobian | None] | None:
        """What was noted, if that was at y."""
        noted: tuple[Tape, SharedJacobian | None] | None = vars(self).pop("_conditioned", None)
        return noted if noted is not None and torch.equal(noted[0].point, y) else None

    def is_regular(self) -> bool:
        return "_regular" in vars(self) and bool(vars(self)["_regular"].all())

    def withdraw_modulus(self) -> None:
        vars(self).update(_modulus=None, _unique=False)

    @cached_property
    def _unique(self) -> bool:
        return self._modulus is not None and fixes_solution(self._modulus, self._estimates[0].slope)

    def is_unique(self) -> bool:
        return self._unique

    def inner_point(self) -> Tensor:
        """A point of B's domain, away from its boundary where that is easy."""
        zeros = torch.zeros_like(self.anchor)
        return (
            zeros + 1 if self.B is None else self.B._flat_centre(self.unflatten(zeros)).reshape(zeros.shape)
        )

    @cached_property
    def _estimates(self) -> list[ScaleEstimate]:
        """The estimate at the anchor, and the one in force."""
        return [measure_scale(self, self.confine(self.B, self.anchor), (1,))] * 2

    @property
    def scale(self) -> ScaleEstimate:
        return self._estimates[1]

    def has_estimates(self) -> bool:
        return "_estimates" in vars(self)

    def estimates(self) -> list[Any]:
        return [*self._estimates, *self.inset.memory()]

    def recall(self, estimates: list[Any]) -> None:
        self._estimates[:] = estimates[:2]
        vars(self).pop("_short_step", None)
        self.inset.recall(estimates[2:])

    def remeasure(self, y: Tensor, wanted: Tensor) -> bool:
        """F may be far steeper at the anchor than at the answer, and would make any residual look small."""
        if not wanted.any():
            return False
        first, current = self._estimates
        # Near a pole a short move changes everything, so the anchor's estimate stands for no other point.
        drift = 0.05 * norm(y).clamp(min=1e-4) * (current.point != first.point).any(-1, keepdim=True)
        wanted = wanted & (norm(y - current.point) > drift)
        if not wanted.any():
            return False
        local = measure_scale(self, pick(wanted, y, current.point), (1, -1))
        # The floor ends the chase of an F that fades for ever. A huge F at the anchor must not raise it.
        lowered = local.measured.clamp(torch.finfo(y.dtype).eps * first.measured.clamp(max=1), first.measured)
        size = lowered.where(first.measured > 0, local.measured).where(local.measured > 0, current.measured)
        self._estimates[1] = pick(wanted, ScaleEstimate.of(local.point, size, local.slope), current)
        return True

    def short_step(self) -> Tensor:
        return self._short_step

    @cached_property
    def _short_step(self) -> Tensor:
        estimate = self._estimates[0]
        return 0.5 / estimate.slope.where(
            estimate.slope > 0, estimate.size / norm(estimate.point).clamp(min=1)
        )

    def splitting_step(self) -> Tensor:
        """The γ that the solve's cheap steps took, which also suits the linear systems at its answer."""
        step: Tensor | None = vars(self).get("_splitting_step")
        return 2 * STEP_SHARE * self.short_step() if step is None else step

    def note_splitting_step(self, gamma: Tensor) -> None:
        vars(self)["_splitting_step"] = gamma

    def claim_at(self, z: Tensor) -> Claim:
        return self._claim_after_step(z, 0.0)

    def claim_from(self, y: Tensor, v: Tensor) -> Claim:
        claim = self._claim_after_step(y, v)
        return claim._replace(distance_bound=self.distance_to_cut(claim.triple, self.short_step()))

    def _claim_after_step(self, z: Tensor, v: Tensor | float) -> Claim:
        """One forward-backward step for F − v, which stays at z if v is in F(z) + B(z)."""
        step = self.short_step()
        shifted = z - step * (self.operator(self.project_to_domain(z)) - v).nan_to_num(0.0, 0.0, 0.0)
        y = self.resolvent(shifted, step)
        force, normal = self.operator(y), (shifted - y) / step
        vars(self)["_stepped"] = z, (y, force, normal)
        return Claim(Triple.exact(y, force + normal), step_length=step)

    def step_from(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The y of `claim_at`, F(y), and the element of B(y). The opening check has usually made them."""
        if vars(self).get("_stepped", (None,))[0] is not z:
            self.claim_at(z)
        stepped: tuple[Tensor, Tensor, Tensor] = vars(self).pop("_stepped")[1]
        return stepped

    def rounding(self, length: Tensor) -> Tensor:
        """The error in F that rounding alone can explain, at a point of this length."""
        estimate = self.scale
        return 4 * torch.finfo(length.dtype).eps * estimate.size.maximum(length * estimate.slope)

    def distance_to_cut(self, triple: Triple, step: Tensor) -> Tensor:
        """The distance from the anchor to a triple's cut, tilted by as much as rounding may have."""
        y, v, epsilon = triple
        length, residual, back = norm(y), norm(v), self.anchor - y
        noise = self.rounding(length) / 8
        if self.B is not None:
            noise = noise.maximum(0.25 * torch.finfo(y.dtype).eps * length / step)
        tilt, normal = (noise / residual).clamp(max=1), v / residual
        along = dot(back, normal)
        bound = along * (1 - tilt.square()).sqrt() - norm(back - along * normal) * tilt - epsilon / residual
        return bound.nan_to_num(0.0, 0.0).clamp(min=0)

    def certify(self, claim: Claim) -> Certificate:
        y, v, epsilon = claim.triple
        length = norm(y)
        error = norm(v).maximum(epsilon)
        if not claim.trusted:
            error = error.maximum(self.certify(self.claim_at(y)).error)
        elif claim.step_length is not None and self.B is not None:
            error = error.maximum(0.25 * torch.finfo(y.dtype).eps * length / claim.step_length)
        return Certificate(
            claim.triple,
            error=error,
            scale=self.scale.size,
            rounding=self.rounding(length),
            distance_bound=torch.zeros_like(error) if claim.distance_bound is None else claim.distance_bound,
            accuracy=torch.full_like(error, Accuracy.UNPROVEN, dtype=torch.int64),
        )

    def confirm(self, certificate: Certificate, candidates: Candidates) -> Certificate:
        return confirm(self, certificate, candidates) if candidates.wanted.any() else certificate

    def name_multipliers(self, flat: Tensor | None, point: Tensor, v: Tensor) -> Any:
        if self.B is None or not has_rows(self.B):
            return None
        finite = point.isfinite().all(-1, keepdim=True) & v.isfinite().all(-1, keepdim=True)
        y = point.where(finite, self.unflatten(self.scale.point))
        normal = v.where(finite, 0.0) - self.unflatten(self.operator(y.reshape(self.anchor.shape)))
        normal = normal.nan_to_num(0.0, 0.0, 0.0)
        # A step of the point's own length rounds neither of the two away.
        step = (
            (norm(y).clamp(min=1) / norm(normal))
            .detach()
            .nan_to_num(1.0, 1.0)
            .minimum(1e4 * self.unflatten(self.short_step()))
        )
        return multipliers_at(self.B, y + step * normal, step)

    def distance_if_nearest(self, certificate: Certificate, tol: Tensor) -> Tensor | None:
        return distance_if_nearest(self, certificate, tol)
