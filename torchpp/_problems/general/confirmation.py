"""What an inclusion checks for itself before a solve may end. Nothing here rests on the method's word."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpp._batch import choose, norm, pick
from torchpp._problems.general.accuracy import LocalAnalysis
from torchpp._problems.general.definite import ShortTest
from torchpp._problems.task import Accuracy, Candidates, Certificate, Triple, default_tol
from torchpp.operators._tape import Tape

if TYPE_CHECKING:
    from torchpp._problems.general.task import InclusionTask


def confirm(task: "InclusionTask", certificate: Certificate, candidates: Candidates) -> Certificate:
    """A false triple gives way to a true one, so that it cannot become the answer."""
    wanted, small, last, tol = candidates
    y, v, epsilon = triple = _where(task, wanted, certificate.triple)
    tape = task.tape(y)
    false = wanted & _is_false(task, triple, tape.value)
    # The test needs v − F(y) in B(y) itself. The ε of a shrunk set comes with that.
    inexact = wanted & (epsilon > 0) & (not task.inset)
    if (false | inexact).any():
        exact = task.claim_at(y)
        certificate, wanted = choose(false, task.certify(exact), certificate), wanted & ~false
        y, v, _ = choose(inexact, exact.triple, triple)
        tape = task.tape(y)
    accuracy = torch.where(wanted & small, Accuracy.PROVEN, Accuracy.UNPROVEN)
    if tol is None:
        wanted, tol = wanted & ~small, torch.zeros_like(epsilon)
    return certificate._replace(
        accuracy=_tested(task, tape, v, Candidates(wanted, small, last, tol), accuracy)
    )


def _tested(task: "InclusionTask", tape: Tape, v: Tensor, candidates: Candidates, others: Tensor) -> Tensor:
    """An `Accuracy` for the wanted elements, and `others` for the rest."""
    wanted, small, last, tol = candidates
    assert tol is not None
    any_wanted, any_large, any_left = torch.cat([wanted, wanted & ~small, ~wanted], -1).any(0).tolist()
    if not any_wanted:
        return others
    short = ShortTest(task, tape, v, tol, wanted)
    if close := not any_large and short.is_close():
        if short.is_conditioned and not any_left:
            task.note_regular(wanted)
            task.note_conditioned(tape, short.shared)
        if short.is_balanced():
            return others.masked_fill(wanted, Accuracy.PROVEN)
    # A point that misses the tolerance may end the solve only if it is as good as the default asks.
    local = LocalAnalysis(task, tape, v, tol.where(small, tol.clamp(min=default_tol(v.dtype))))
    passed = wanted & local.is_balanced(last & small) & (small | local.is_rounding())
    found = torch.where(passed, Accuracy.PROVEN if close else Accuracy.ROUNDED, Accuracy.UNPROVEN)
    if not close and (passed := passed & small).any():
        found = local.accuracy(passed).where(passed, found)
    return found.where(wanted, others)


def distance_if_nearest(task: "InclusionTask", certificate: Certificate, tol: Tensor) -> Tensor:
    y, v, _ = _where(task, certificate.error.isfinite(), certificate.triple)
    return LocalAnalysis(task, task.tape(y), v, tol).distance_bound()


def _where(task: "InclusionTask", wanted: Tensor, triple: Triple) -> Triple:
    """The other elements' points may be NaN, which F must not see."""
    seen = task.scale.point
    return pick(wanted, triple, Triple.exact(seen, torch.zeros_like(seen)))


def _is_false(task: "InclusionTask", triple: Triple, force: Tensor) -> Tensor:
    """Where v − F(y) is not in the ε-enlargement of B at y, beyond rounding."""
    y, v, epsilon = triple
    step, normal = task.short_step(), v - force
    slack = 3 * (epsilon.clamp(min=0) / step).sqrt() + task.rounding(norm(y))
    if task.B is None:
        return ~(norm(normal) <= slack)
    u = y + step * normal
    return ~(norm(task.resolvent(u, step) - y) <= step * slack + 64 * torch.finfo(y.dtype).eps * norm(u))
