"""One sentence on how a solve ended, and what to try."""

import torch
from torch import Tensor

from torchpp._problems.task import Certificate
from torchpp._status import Status

_CAUSES = {
    Status.MAX_STEPS: ("ran out of steps", "raise max_steps or loosen tol, and check that a solution exists"),
    Status.MAX_SECONDS: ("ran out of time", "raise max_seconds or loosen tol"),
    Status.STOPPED: ("was stopped by the callback", "pass this solution as start to go on"),
    Status.NOT_NEAREST: (
        "found a solution but could not certify it as the nearest",
        'allow more steps, loosen tol, or pass select="any"',
    ),
    Status.PRECISION_LIMIT: (
        "reached the limit of rounding",
        "loosen tol, or use float64 if this is float32",
    ),
    Status.NOT_FINITE: (
        "kept getting NaN or infinity from the operator",
        "keep the anchor and the set inside the operator's domain",
    ),
    Status.INVALID_STEP: ("met an invalid step", "check the method's settings"),
    Status.DISCONTINUOUS: (
        "found the operator to be discontinuous",
        "move kinks such as a hinge or a 1-norm from the loss into B",
    ),
    Status.DIVERGED: (
        "left the range of numbers that it can work in",
        "check that a solution exists, or bound the set",
    ),
    Status.RANDOM_OPERATOR: ("could not trust the operator", "make it deterministic"),
}
_MAY_BE_ROUNDING = (Status.PRECISION_LIMIT, Status.NOT_NEAREST)


def summarise(
    status: Tensor, best: Certificate, steps: int, notice: str | None, finding: str | None = None
) -> str:
    """`notice` is the method's; `finding` is a fault of the operator, which replaces the usual advice."""
    codes, total = status.flatten(), status.numel()
    failed = codes != Status.CONVERGED
    on_gap = best.gap is not None and bool(best.gap.isclose(best.error, atol=0, equal_nan=True).all())
    measure = "duality gap" if on_gap else "residual"
    if not failed.any():
        return all_converged(total, steps, measure, best.error.amax().item(), finding)
    commonest = Status(int(torch.bincount(codes[failed]).argmax()))
    cause, advice = _CAUSES[commonest]
    if commonest == Status.NOT_NEAREST and best.shortfall is not None:
        cause = "found an equilibrium but could not certify its entropy as the greatest"
    if commonest in _MAY_BE_ROUNDING and best.error.device.type == "mps":
        advice = "MPS has no float64 for the certificate, so solve on the CPU, or loosen tol"
    if commonest == Status.INVALID_STEP and notice:
        advice = _clause(notice)
    if finding:
        advice = _clause(finding)
    chosen = codes == commonest
    subject = "The solve"
    if total > 1:
        count = f"{int(failed.sum()):,} of {total:,} elements did not converge"
        subject = f"{count}; for {int(chosen.sum()):,} the solve"
    error = best.error.flatten()[chosen].amax().item()
    return f"{subject} {cause} after {_steps(steps)}, at a {measure} of {error:.1e}: {advice}."


def all_converged(total: int, steps: int, measure: str, error: float, finding: str | None = None) -> str:
    worst = f"{measure} {'' if total == 1 else 'at most '}{error:.1e}"
    subject = "Converged" if total == 1 else f"All {total:,} elements converged"
    return f"{subject} in {_steps(steps)}, with {worst}{f', but {_clause(finding)}' if finding else ''}."


def _steps(count: int) -> str:
    return f"{count:,} step{'' if count == 1 else 's'}"


def _clause(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:].rstrip(".")
