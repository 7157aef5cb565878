"""When a certificate is good enough, and when to give up."""

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import length, widen
from torchpp._problems.task import Accuracy, Candidates, Certificate, Task, default_tol
from torchpp.methods._settings import number


class Grade(NamedTuple):
    solved: Tensor
    at_rounding: Tensor
    """Solved, or as near to it as rounding lets the certificate show."""
    near: Tensor
    """Meaningful only where `at_rounding`."""
    rank: Tensor
    """Lower is better: first by the error, and among solutions by nearness."""


class Due(NamedTuple):
    """Which elements a check is to decide."""

    running: Tensor
    improving: Tensor
    ending: Tensor


@dataclass(frozen=True, kw_only=True)
class Stopping:
    select: str
    tol: float | None
    atol: float | None
    max_steps: int | None
    max_seconds: float | None

    def __post_init__(self) -> None:
        if self.select not in ("nearest", "any", "max_entropy"):
            raise ValueError(f'select must be "nearest", "any" or "max_entropy", not {self.select!r}.')
        object.__setattr__(self, "select", str(self.select))  # A checkpoint cannot hold a NumPy string.
        if self.tol is not None and self.atol is not None:
            raise ValueError("Pass tol (relative) or atol (absolute), not both.")
        for name in ("tol", "atol", "max_seconds"):
            if getattr(self, name) is not None:
                object.__setattr__(
                    self, name, number(getattr(self, name), name, positive=name != "max_seconds")
                )
        if self.max_steps is not None:
            if isinstance(self.max_steps, bool) or not isinstance(self.max_steps, Integral):
                raise TypeError(f"max_steps must be an integer, not {self.max_steps!r}.")
            number(self.max_steps, "max_steps")

    @property
    def nearest(self) -> bool:
        return self.select == "nearest"

    def tol_for(self, dtype: torch.dtype) -> float:
        return self.tol or default_tol(dtype)

    def relative(self, scale: Tensor, dtype: torch.dtype) -> Tensor:
        """The tolerance as a fraction of the scale."""
        if self.atol is None:
            return torch.full_like(scale, self.tol_for(dtype))
        return (self.atol / scale).clamp(max=1)

    def bound(self, certificate: Certificate) -> Tensor | float:
        """The error at which a point counts as a solution."""
        return self.atol or self.tol_for(certificate.triple.y.dtype) * certificate.scale

    def rests_on_scale(self, certificate: Certificate) -> Tensor:
        """Where the estimate of the operator's size decides that the solve may end."""
        solved, at_rounding = (
            certificate.error <= b for b in (self.bound(certificate), certificate.rounding)
        )
        return solved | at_rounding if self.atol is None else at_rounding & ~solved

    def confirm(self, task: Task, certificate: Certificate, due: Due | None = None) -> Certificate:
        """Have the task test the points whose error could end the solve."""
        if certificate.accuracy is None:
            return certificate
        small = certificate.error <= self.bound(certificate)
        tol = None if self.atol else self.relative(certificate.scale, certificate.triple.y.dtype)
        wanted = small | (certificate.error <= certificate.rounding)
        if due is not None:
            wanted = wanted & due.running
            # A test costs a few calls on the whole batch, so wait until it may end half of what still runs.
            ready = (wanted & ~due.improving).sum() * 2 >= due.running.sum()
            wanted = wanted & ((ready & ~due.improving) | due.ending)
        return task.confirm(
            certificate, Candidates(wanted, small, wanted & False if due is None else due.ending, tol)
        )

    def grade(
        self, certificate: Certificate, distance_bound: Tensor, anchor: Tensor, strict: Tensor | None = None
    ) -> Grade:
        error, scale, point = certificate.error, certificate.scale, certificate.triple.y
        solved = error <= self.bound(certificate)
        at_rounding = solved | (error <= certificate.rounding)
        if certificate.gap is not None and error.device.type == "mps":
            # Without float64, a gap below its own rounding proves nothing.
            solved = solved & (certificate.rounding <= self.bound(certificate))
        if certificate.accuracy is not None:
            solved = solved & (certificate.accuracy == Accuracy.PROVEN)
            at_rounding = at_rounding & (certificate.accuracy != Accuracy.UNPROVEN)
        if not at_rounding.any():
            return Grade(solved, at_rounding, at_rounding, error.nan_to_num(torch.inf, torch.inf))
        excess = torch.zeros_like(error)
        if certificate.shortfall is not None:
            tol = self.relative(scale, anchor.dtype).clamp(min=1e2 * torch.finfo(anchor.dtype).eps)
            allowed = 0.01 * tol.sqrt()
            if strict is not None:
                allowed = (0.01 * tol).where(strict, allowed)
            excess = certificate.shortfall / allowed
        elif self.nearest:
            eps = torch.finfo(anchor.dtype).eps
            distance = length(widen(point) - widen(anchor))
            # The bound is a square root, so it has half the digits of the certificate.
            allowed = 0.1 * self.relative(scale, anchor.dtype).clamp(min=1e2 * eps).sqrt()
            if strict is not None:
                allowed = (10 * allowed).square().minimum(allowed).where(strict, allowed)
            allowed = allowed * length(point).clamp(min=1) + 8 * eps * distance
            if certificate.gap is None:
                # The bound comes from the direction of a v that is within the tolerance, and so is blurred.
                tol = self.relative(scale, anchor.dtype).clamp(min=default_tol(anchor.dtype))
                allowed = allowed + distance * (certificate.rounding / (tol * scale)).clamp(max=0.05).square()
            excess = ((distance - distance_bound) / allowed).to(error.dtype)
        merit = -1 / excess.clamp(min=1)
        if certificate.accuracy is not None:
            merit = merit.where(solved, merit / 2)
        rank = torch.where(at_rounding, merit, error).nan_to_num(torch.inf, torch.inf)
        return Grade(solved, at_rounding, excess <= 1, rank)
