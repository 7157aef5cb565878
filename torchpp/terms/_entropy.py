"""Negative entropy on the simplex."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpp._batch import widen
from torchpp.sets._base import ProximalTerm
from torchpp.sets._checks import as_size, refuse
from torchpp.sets._simplex import project_on_simplex
from torchpp.sets._storage import Values


def _wright_omega(y: Tensor) -> Tensor:
    """The w with w + log w = y."""
    lowest = math.log(torch.finfo(y.dtype).tiny) + 1
    vanishes, y = y < lowest, y.clamp(min=lowest)
    # Winitzki's formula is within 2%, and each of Newton's steps squares the error.
    w = torch.logaddexp(y, torch.zeros_like(y))
    w = w * (1 - w.log1p() / (2 + w))
    for _ in range(3):
        w = w * ((1 + y - w.log()) / (1 + w))
    return w.masked_fill(vanishes, 0)


class _EntropyResolvent(torch.autograd.Function):
    """The x with x + τ·log x = z − θ and Σx = 1. Its derivatives, of any order, come from that equation."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor, tau: Tensor) -> Tensor:
        z = z - z.amax(-1, keepdim=True)
        # Σx is convex and falling in θ, so Newton's method rises to the root from any lower bound.
        # Dropping log x ≤ 0 gives one bound, and replacing x by 1 another.
        theta = torch.maximum(
            -project_on_simplex(z).amax(-1, keepdim=True), tau * (z / tau).logsumexp(-1, keepdim=True) - 1
        )
        rounding = 64 * torch.finfo(z.dtype).eps
        for _ in range(12 + z.shape[-1].bit_length()):
            x = tau * _wright_omega((z - theta) / tau - tau.log())
            total = x.sum(-1, keepdim=True)
            # Elsewhere the test would cost a sync.
            if z.is_cpu and not (total > 1 + rounding).any():
                break
            theta = theta + (total - 1) / (x / (x + tau)).sum(-1, keepdim=True)
        return x / total

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(output, inputs[1])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, Tensor]:
        x, tau = ctx.saved_tensors
        slopes = x / (x + tau)
        mean = (slopes * cotangent).sum(-1, keepdim=True) / slopes.sum(-1, keepdim=True)
        gradient = slopes * (cotangent - mean)
        return gradient, -(gradient * x.masked_fill(x == 0, 1).log()).sum(-1, keepdim=True)


class Entropy(ProximalTerm):
    """weight·Σ xᵢ log xᵢ on the simplex in ℝⁿ. A tensor weight has the batch's shape."""

    def __init__(self, n: int, weight: Values = 1.0) -> None:
        super().__init__()
        self.event_shape = (as_size(n, "Entropy: n"),)
        weights = self._store_nonnegative_scalar("weight", weight)
        refuse(weights == 0, "Entropy: weight must be positive (for 0, use Simplex)")

    def _event_ranks(self) -> dict[str, int]:
        return {"weight": 0}

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        wide = widen(z)
        tau = widen(step) * self._read("weight", wide).unsqueeze(-1)
        # The floor is far below rounding, and keeps z/τ finite.
        tau = tau.clamp(min=math.sqrt(torch.finfo(wide.dtype).tiny))
        wide, tau = torch.broadcast_tensors(wide, tau)
        return _EntropyResolvent.apply(wide, tau[..., :1]).to(z.dtype)

    def _flat_project_to_domain(self, z: Tensor) -> Tensor:
        return project_on_simplex(z)
