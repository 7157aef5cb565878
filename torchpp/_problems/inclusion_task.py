"""Calls to the user's F and B, and the certificate max(‖v‖, ε)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor, nn

from torchpp._batch import norm
from torchpp._problems.task import CallCounter, Certificate, Claim, Task, Triple
from torchpp.sets._base import ConvexSet, ProximalTerm


def check_output(output: object, z: Tensor, source: str) -> Tensor:
    """Require what a user's function returns to be like its argument z."""
    if not isinstance(output, Tensor):
        raise TypeError(f"{source} returned {type(output).__name__}, but must return a tensor.")
    if output.shape != z.shape:
        raise ValueError(
            f"{source} returned shape {tuple(output.shape)} for a point of shape {tuple(z.shape)}. "
            "The two must match; for a batch, pass an anchor with the batch's shape."
        )
    if output.dtype != z.dtype or output.device != z.device:
        raise TypeError(
            f"{source} returned {output.dtype} on {output.device} for a point of {z.dtype} on {z.device}. "
            "The two must match; an anchor tells the solver which to use."
        )
    return output


@dataclass(frozen=True)
class InclusionTask(Task):
    F: Callable[[Tensor], Tensor] | None
    B: ProximalTerm | None
    domain: ProximalTerm | None
    anchor: Tensor
    start: Tensor | None
    batch_shape: torch.Size
    calls: CallCounter = field(default_factory=CallCounter)

    def operator(self, z: Tensor) -> Tensor:
        if self.F is None:
            return torch.zeros_like(z)
        self.calls.count += 1
        # F gets a copy, since a module may work in place.
        point = self.unflatten(z).clone()
        return check_output(self.F(point), point, "The operator F").reshape(z.shape)

    def resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        if self.B is None:
            return z
        return self.B._flat_resolvent(self.unflatten(z), self.unflatten(step)).reshape(z.shape)

    def project_to_domain(self, z: Tensor) -> Tensor:
        return self._confine(self.domain, z)

    def _confine(self, term: ProximalTerm | None, z: Tensor) -> Tensor:
        return z if term is None else term._flat_project_to_domain(self.unflatten(z)).reshape(z.shape)

    def has_operator(self) -> bool:
        return self.F is not None

    def is_variational_inequality(self) -> bool:
        return self.B is None or isinstance(self.B, ConvexSet)

    def jacobian_if_affine(self) -> Tensor | None:
        if self.F is None:
            return self.anchor.new_zeros(1, 1)
        return self.F.weight.detach() if type(self.F) is nn.Linear else None

    @cached_property
    def _size_and_slope(self) -> tuple[Tensor, Tensor]:
        """‖F‖ and its rate of change near the anchor, from two calls."""
        near = self._confine(self.B, self.anchor)
        # A fixed direction with no pattern, which leaves the random generators alone.
        direction = torch.arange(1, near.shape[-1] + 1, dtype=near.dtype, device=near.device).square().cos()
        reach = norm(near).clamp(min=1)
        force = self.operator(near).nan_to_num(0.0, 0.0, 0.0)
        downhill = -force / norm(force).clamp(min=torch.finfo(near.dtype).tiny)
        other = self._confine(self.B, near + 0.1 * reach * (downhill + 0.5 * direction / norm(direction)))
        slope = (norm(self.operator(other) - force) / norm(other - near)).nan_to_num(0.0, 0.0)
        size = norm(force).maximum(slope * reach)
        size = size.where(size > 0, 1.0)
        return size, slope.where(slope > 0, size / reach)

    def short_step(self) -> Tensor:
        return 0.5 / self._size_and_slope[1]

    def claim_at(self, z: Tensor) -> Claim:
        step = self.short_step()
        shifted = z - step * self.operator(self.project_to_domain(z)).nan_to_num(0.0, 0.0, 0.0)
        y = self.resolvent(shifted, step)
        return Claim(Triple.exact(y, self.operator(y) + (shifted - y) / step), step_length=step)

    def certify(self, claim: Claim) -> Certificate:
        y, v, epsilon = claim.triple
        size, slope = self._size_and_slope
        blur = torch.finfo(y.dtype).eps * norm(y)
        error = norm(v).maximum(epsilon)
        if not claim.trusted:
            error = error.maximum(self.certify(self.claim_at(y)).error)
        elif claim.step_length is not None and self.B is not None:
            error = error.maximum(0.25 * blur / claim.step_length)
        return Certificate(
            claim.triple,
            error=error,
            scale=size,
            rounding=4 * (torch.finfo(y.dtype).eps * size).maximum(blur * slope),
            distance_bound=torch.zeros_like(size) if claim.distance_bound is None else claim.distance_bound,
        )
