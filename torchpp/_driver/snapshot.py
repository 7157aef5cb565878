"""All that a run needs to go on from a check, and the test of one that comes from outside."""

from typing import Any, NamedTuple

from torch import Tensor

from torchpp._driver.audit import Faults
from torchpp._driver.ledger import Entry
from torchpp._driver.stopping import Stopping
from torchpp._problems.task import Certificate, Claim, Task


class Snapshot(NamedTuple):
    steps: int
    inherited: int
    """The steps taken before the method last began anew."""
    notice: str | None
    elements: Tensor
    """Those of the batch that the state still has."""
    state: Any
    entries: Entry
    audit: tuple[Faults | None, list[tuple[Tensor, Tensor]], str | None]
    calls: int
    recent: list[tuple[Tensor, Tensor]]
    estimates: list[Any]


def holds(task: Task, stopping: Stopping, stored: Certificate) -> bool:
    """Whether the user's data bears out each certificate that is good enough to end a solve."""
    y, v, epsilon = stored.triple
    if stored.duals is not None:
        fresh = stopping.confirm(task, task.certify(Claim(stored.triple, duals=stored.duals)))
    elif stored.gap is None:
        # The fresh triple is an exact one, a short step away. The cuts behind the bound are gone.
        fresh = task.certify(task.claim_from(y, v))
        slack = fresh.rounding + 3 * (epsilon.clamp(min=0) / task.short_step()).sqrt()
        fresh = stopping.confirm(task, stored)._replace(error=fresh.error - slack)
    else:
        fresh = task.certify(Claim(stored.triple, witness=stored.witness))
    claimed, found = (stopping.grade(each, each.distance_bound, task.anchor) for each in (stored, fresh))
    false = (claimed.solved & ~found.solved) | (claimed.solved & claimed.near & ~found.near)
    return not bool(false.any())
