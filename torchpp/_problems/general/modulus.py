"""What ⟨F(a) − F(b), a − b⟩ ≥ μ‖a − b‖² proves: a unique solution, and a bound on the distance to it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpp._batch import norm
from torchpp._problems.task import Accuracy, Certificate, Triple
from torchpp.operators._base import modulus_of

if TYPE_CHECKING:
    from torchpp._problems.general.task import InclusionTask

_ROUNDINGS = 1000
"""A modulus below this many roundings of F's slope fixes the solution in theory only."""


def known_modulus(task: "InclusionTask") -> Tensor:
    """`(batch, 1)`: the declared one or F's own, whichever is larger. It may be negative, or −∞."""
    like = task.anchor[:, :1]
    known, declared = (
        each.to(like) if isinstance(each, Tensor) else torch.full_like(like[0, 0], each)
        for each in (
            modulus_of(task.F),
            -torch.inf if task.declared_modulus is None else task.declared_modulus,
        )
    )
    return known.maximum(declared).expand(task.batch_shape).reshape(like.shape)


def fixes_solution(modulus: Tensor, slope: Tensor) -> bool:
    return bool((modulus > _ROUNDINGS * torch.finfo(modulus.dtype).eps * slope).all())


def distance_to_solution(certificate: Certificate, modulus: Tensor) -> Tensor:
    """‖v‖/μ + 2√(ε/μ), with the rounding that v may carry. Infinite where μ is zero."""
    y, _, epsilon = certificate.triple
    bound = (certificate.error + certificate.rounding) / modulus + 2 * (epsilon.clamp(min=0) / modulus).sqrt()
    return (bound + 4 * torch.finfo(y.dtype).eps * norm(y)).nan_to_num(torch.inf, torch.inf)


def error_bound(task: "InclusionTask", certificate: Certificate) -> Tensor | None:
    """For a certificate that the task made itself."""
    if (modulus := task.modulus()) is None:
        return None
    bound = distance_to_solution(certificate, modulus)
    untested = (certificate.accuracy == Accuracy.UNPROVEN) & bound.isfinite()
    if untested.any():
        # Such a triple may rest on the user's word, so one from a short step takes its place.
        y = certificate.triple.y.where(untested, task.scale.point)
        fresh = task.certify(task.claim_at(y))
        bound = (distance_to_solution(fresh, modulus) + norm(fresh.triple.y - y)).where(untested, bound)
    return bound.nan_to_num(torch.inf, torch.inf)


def error_bound_with_rows(task: "InclusionTask", certificate: Certificate) -> Tensor | None:
    """For a certificate from multipliers. Its point may be outside the set until it has passed the test."""
    if (modulus := task.modulus()) is None:
        return None
    assert certificate.accuracy is not None
    y, v, epsilon = certificate.triple
    # The solution's multipliers do work on what is left of the rows' violation.
    epsilon = epsilon + (certificate.error + certificate.rounding) * norm(y).clamp(min=1)
    bound = distance_to_solution(certificate._replace(triple=Triple(y, v, epsilon)), modulus)
    return bound.masked_fill(certificate.accuracy != Accuracy.PROVEN, torch.inf)
