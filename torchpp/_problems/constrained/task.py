"""The certificate v = F(y) + ∇c(y)ᵀλ, with the complementarity as ε. It needs no projection."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpp._batch import choose, dot, largest, length, widen
from torchpp._complementarity.face import Optimum, imbalance, snap
from torchpp._complementarity.program import Model, Program
from torchpp._complementarity.search import Searcher
from torchpp._complementarity.sensitivity import flat_multipliers
from torchpp._deadline import deadline
from torchpp._problems.constrained.accuracy import examine
from torchpp._problems.general.task import InclusionTask
from torchpp._problems.task import Accuracy, Candidates, Certificate, Claim, Kind, Task, Triple
from torchpp.operators._jacobians import random_signs
from torchpp.sets._multipliers import has_rows
from torchpp.sets._rows import Frame, Multipliers


@dataclass
class ConstrainedTask(Task):
    """A claim with no `duals` comes from a method that projects, and `plain` certifies it."""

    kind = Kind.CONSTRAINED

    plain: InclusionTask
    frame: Frame
    name: Callable[[Tensor], Multipliers]
    searcher: Searcher
    default_anchor: Callable[[], Tensor] | None
    """Given if the anchor only stands in for the default one."""
    callable_at_start: bool
    """False if time ran out before a point was found at which F may be called."""

    def __post_init__(self) -> None:
        plain = self.plain
        self.anchor, self.start, self.batch_shape, self.calls = (
            plain.anchor,
            plain.start,
            plain.batch_shape,
            plain.calls,
        )
        self._first = self.searcher.begin().answer
        with deadline(None):
            self._first_call = self.program.admit(self._first.w)
        self._counted = 0

    @property
    def program(self) -> Program:
        return self.searcher.program

    def operator(self, z: Tensor) -> Tensor:
        return self.plain.operator(z)

    def resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        return self.plain.resolvent(z, step)

    def project_to_domain(self, z: Tensor) -> Tensor:
        return self.plain.project_to_domain(z)

    def short_step(self) -> Tensor:
        return self.plain.short_step()

    def claim_at(self, z: Tensor) -> Claim:
        return self.plain.claim_at(z)

    def strategies(self, point: Tensor) -> tuple[Tensor, ...] | None:
        return self.plain.strategies(point)

    def stated_anchor(self) -> Tensor:
        return self.anchor if self.default_anchor is None else self.default_anchor()

    def estimates(self) -> list[Any]:
        return self.plain.estimates() if self.plain.has_estimates() else []

    def recall(self, estimates: list[Any]) -> None:
        if estimates:
            self.plain.recall(estimates)

    @cached_property
    def slope(self) -> Tensor:
        """How fast F changes near the first point."""
        direction = random_signs(self._first_call, 0)
        return (length(self.first_model().jacobian.times(direction)) / length(direction)).nan_to_num(0.0, 0.0)

    def first_model(self) -> Model:
        return self.program.linearise(self._first.w, self._first_call)

    def model_at(self, w: Tensor) -> Model:
        return self.program.linearise(w, self.program.admit(w))

    def claim_of(self, answer: Optimum) -> Claim:
        """Its triple is the task's to compute."""
        y = answer.w[:, : self.program.n].to(self.anchor.dtype)
        return Claim(Triple.exact(y, y * torch.nan), duals=answer)

    def first_claim(self) -> Claim:
        answer, program = self._first, self.program
        if self.callable_at_start and self.start is not None:
            w = pad(widen(self.start), (0, program.m))
            guess = self.searcher.from_guess(w[:, : program.n], program.admit(w))
            answer = choose(guess.error.isfinite(), guess, answer)
        if program.affine:
            # The audit looks for a pair of calls that is not monotone, and the steps will make none.
            self.operator((answer.w + random_signs(answer.w, 1))[:, : program.n].to(self.anchor.dtype))
        return self.claim_of(answer)

    def certify(self, claim: Claim) -> Certificate:
        if not has_duals(claim.duals):
            absent = self._first._replace(units=torch.zeros_like(self._first.units))
            return self.plain.certify(claim)._replace(duals=absent)
        program, dtype, answer = self.program, self.anchor.dtype, claim.duals
        n, w = program.n, answer.w.clamp(program.lower, program.upper)
        if not self.callable_at_start:
            never = torch.full_like(self.anchor[:, :1], torch.inf)
            unknown = torch.zeros_like(never)
            return Certificate(
                claim.triple, never, unknown + 1, unknown, unknown, accuracy=unknown.long(), duals=answer
            )
        w = torch.cat([program.admit(w), w[:, n:]], -1)
        y, answer = w[:, :n].to(dtype), answer._replace(w=w)
        force = widen(self.operator(y))
        value, terms = program.with_force(w, force)
        left = imbalance(program, value, answer.side)
        v, miss = left.split([n, program.m], -1)
        # A row that is off by no more than its rounding holds with equality.
        miss = (miss.abs() - 4 * program.tolerance * terms[:, n:]).clamp_(min=0)
        apart = (w - snap(program, w, answer.side)).abs_()
        epsilon = dot((value - left).abs_(), apart) + dot(w[:, n:].abs(), miss)
        scale = length(force).maximum(self.slope * length(w[:, :n]).clamp_(min=1))
        scale = scale.where(scale > 0, 1.0)
        violation = (
            (miss / terms[:, n:])
            .nan_to_num_(0.0)
            .where(program.feasible.all_equal() | (value[:, n:] < 0), 0.0)
        )
        error = length(v).maximum(epsilon).maximum(scale * largest(pad(violation, (0, 1))))
        rounding = 16 * torch.finfo(dtype).eps * scale.maximum(length(terms[:, :n]))
        self.calls.count += program.of_force.products - self._counted
        self._counted = program.of_force.products
        return Certificate(
            Triple(y, v.to(dtype), epsilon.to(dtype)),
            error=error.to(dtype),
            scale=scale.to(dtype),
            rounding=rounding.to(dtype),
            distance_bound=torch.zeros_like(y[:, :1]),
            accuracy=torch.full_like(y[:, :1], Accuracy.UNPROVEN, dtype=torch.int64),
            duals=answer,
        )

    def remeasure(self, y: Tensor, wanted: Tensor) -> bool:
        return self.plain.has_estimates() and self.plain.remeasure(y, wanted)

    def confirm(self, certificate: Certificate, candidates: Candidates) -> Certificate:
        answer = certificate.duals
        if not has_duals(answer):
            return self.plain.confirm(certificate._replace(duals=None), candidates)._replace(duals=answer)
        if not (wanted := candidates.wanted & answer.error.isfinite()).any():
            return certificate
        # The other elements' points may be NaN, which F must not see.
        answer = (
            answer if wanted.all() else choose(answer.w.isfinite().all(-1, keepdim=True), answer, self._first)
        )
        tol = torch.zeros_like(answer.error) if candidates.tol is None else widen(candidates.tol)
        accuracy, bound = examine(self.searcher, self.model_at(answer.w), answer, tol, self.anchor.dtype)
        if candidates.tol is None:
            accuracy = accuracy.masked_fill(candidates.small, Accuracy.PROVEN)
        return certificate._replace(
            accuracy=accuracy.where(wanted, Accuracy.UNPROVEN),
            distance_bound=bound.where(wanted & (accuracy != Accuracy.UNPROVEN), 0.0).to(self.anchor.dtype),
        )

    def distance_if_nearest(self, certificate: Certificate, tol: Tensor) -> Tensor | None:
        return self.plain.distance_if_nearest(certificate, tol) if self.plain.has_estimates() else None

    def multipliers(self, certificate: Certificate) -> Tensor | None:
        """Flat, for `name_multipliers`."""
        answer = certificate.duals
        if not has_duals(answer):
            return None
        value = self.model_at(answer.w).value(answer.w) if self.callable_at_start else answer.w * torch.nan
        return flat_multipliers(self.program, answer.w, answer.side, value)

    def name_multipliers(self, flat: Tensor | None, point: Tensor, v: Tensor) -> Multipliers | None:
        if flat is None:
            return self.plain.name_multipliers(None, point, v)
        return self.name(flat) if has_rows(self.plain.B) else None


def has_duals(answer: Optimum | None) -> bool:
    return answer is not None and bool(answer.units[:, 0].all())
