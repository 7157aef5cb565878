"""What passes between the driver and a first step that needs no task."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import take, widen
from torchpp._problems.task import Certificate, Triple
from torchpp._status import Status
from torchpp.methods._base import Progress
from torchpp.methods._interior.central_path import NEGLIGIBLE, Candidate
from torchpp.methods._interior.method import InteriorPoint


class Wanted(NamedTuple):
    nearest: bool
    tol: float | None
    atol: float | None
    max_seconds: float | None


class Start(NamedTuple):
    point: object
    """As a problem takes it."""
    anchor: Tensor | None = None
    """With `witness`, that of the earlier solution that the point is from."""
    witness: Tensor | None = None


class Certified(NamedTuple):
    """With the user's batch shape, and in the kernel's order. Where not `converged`, the rest is unset."""

    converged: Tensor
    point: Tensor
    v: Tensor
    anchor: Tensor
    witness: Tensor
    epsilon: Tensor
    gap: Tensor
    scale: Tensor
    distance_bound: Tensor
    value: Tensor


class DirectStep(NamedTuple):
    """A first step that was taken on the problem itself, and solved at least one element."""

    certified: Certified
    rows: int
    complete: bool
    """Whether every element has converged."""
    steps: int
    """0 if the anchor or the start was the answer."""
    calls: int
    pivots: int
    """The most for one element, solved or not."""
    largest_gap: float
    requires_grad: bool
    began: float
    """By `time.monotonic`."""

    @property
    def method(self) -> str:
        return InteriorPoint.__name__

    def strategies(self) -> tuple[Tensor, Tensor]:
        point = self.certified.point
        return point[..., : self.rows], point[..., self.rows :]

    def certificate(self) -> Certificate:
        """On the flat batch. Its `rounding` is 0, for nothing has been put down to rounding."""
        each, size = self.certified, self.certified.gap.numel()
        y, v, epsilon, gap, scale, bound, witness, value = (
            getattr(each, name).reshape(size, -1)
            for name in ("point", "v", "epsilon", "gap", "scale", "distance_bound", "witness", "value")
        )
        return Certificate(
            Triple(y, v, epsilon), gap, scale, torch.zeros_like(gap), bound, witness, value, gap
        )

    def elements(self) -> Tensor:
        """Those of the flat batch that it solved."""
        return self.certified.converged.flatten().nonzero().squeeze(-1)

    def progress(self, game: Any, elements: Tensor, nearest: bool) -> Progress:
        """The step as a method would report it. `game` is the task of those elements."""
        certificate = take(self.certificate(), elements)
        assert certificate.witness is not None
        y, v, _ = map(widen, certificate.triple)
        found = torch.ones_like(certificate.error, dtype=torch.bool)
        running = torch.full_like(found, Status.RUNNING, dtype=torch.int64)
        previous = game.anchor if game.start is None else game.start
        step_length = (NEGLIGIBLE * game.table.extent.unit).reciprocal_()
        answer = Candidate(Triple.exact(y, v), certificate.witness, found)
        return answer.progress(game, nearest, previous, step_length, running, found)
