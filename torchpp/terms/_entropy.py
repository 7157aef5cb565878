"""Negative entropy on the simplex, or the KL divergence from a reference."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpp._batch import widen
from torchpp._unreadable import is_unreadable
from torchpp.sets._base import ProximalTerm
from torchpp.sets._checks import as_size, refuse
from torchpp.sets._simplex import project_on_simplex
from torchpp.sets._storage import Values


def _check_reference(values: Tensor, name: str, *, is_log: bool) -> None:
    """Weights along the last dimension, or their logarithms. They need not be normalised."""
    if is_unreadable(values):
        return
    values, forbidden = values.detach(), -math.inf if is_log else 0.0
    most = values.amax(-1)
    if ((values.amin(-1) >= forbidden) & (most > forbidden) & (most < math.inf)).all():
        return
    refuse(values.isnan(), f"{name} is NaN")
    refuse(
        values < forbidden, f"{name} holds probabilities (logarithms go in log_reference), and is negative"
    )
    refuse(values == math.inf, f"{name} is infinite")
    refuse(most == forbidden, f"{name} forbids every action")


def _log_of_weights(weights: Tensor) -> Tensor:
    """A zero gives −∞, and gets a gradient of 0."""
    return weights.masked_fill(weights == 0, 1).log().masked_fill(weights == 0, -math.inf)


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
    """weight·Σ xᵢ log xᵢ on the simplex in ℝⁿ, or with a reference p the divergence weight·Σ xᵢ log(xᵢ/pᵢ).

    Args:
        n: The length of a point.
        weight: Positive: a number, or a tensor of the batch's shape.
        reference: p, of shape `(..., n)`. Only its proportions count, and a zero holds that entry of x at 0.
        log_reference: log p instead, for probabilities that would underflow.

    Example:
        ```python
        import torch

        from torchpp import Inclusion, solve, terms

        gains = torch.tensor([1.0, 0.0, 5.0])
        term = terms.Entropy(3, 0.5, reference=[0.2, 0.8, 0.0])
        x = solve(Inclusion(lambda z: -gains.expand_as(z), term), start=torch.zeros(3)).point
        print(x.round(decimals=2))  # tensor([0.6500, 0.3500, 0.0000])
        ```
    """

    _form: str | None = None
    """The name under which it holds a reference."""

    def __init__(
        self,
        n: int,
        weight: Values = 1.0,
        *,
        reference: Values | None = None,
        log_reference: Values | None = None,
    ) -> None:
        super().__init__()
        self.event_shape = (as_size(n, "Entropy: n"),)
        weights = self._store_nonnegative_scalar("weight", weight)
        refuse(weights == 0, "Entropy: weight must be positive (for 0, use Simplex)")
        if reference is not None and log_reference is not None:
            raise ValueError("Entropy: pass reference or log_reference, not both.")
        if (given := log_reference if reference is None else reference) is not None:
            self._form = form = "log_reference" if reference is None else "reference"
            shape = tuple(self._store(form, given, infinite=True).shape)
            if shape[-1:] != self.event_shape:
                raise ValueError(f"Entropy: {form} must have shape (..., {n}), not {shape}.")
            self._add_batch(form, shape[:-1])
            self._check_not_empty()

    def _check_not_empty(self) -> None:
        if (form := self._form) is not None:
            _check_reference(getattr(self, form), f"Entropy: {form}", is_log=form == "log_reference")

    def _event_ranks(self) -> dict[str, int] | None:
        return {"weight": 0} if self._form is None else {"weight": 0, self._form: 1}

    def _log_reference(self, like: Tensor) -> Tensor:
        assert self._form is not None
        values = self._read(self._form, like)
        return (values if self._form == "log_reference" else _log_of_weights(values)).log_softmax(-1)

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        wide = widen(z)
        tau = widen(step) * self._read("weight", wide).unsqueeze(-1)
        # The floor is far below rounding, and keeps z/τ finite.
        tau = tau.clamp(min=math.sqrt(torch.finfo(wide.dtype).tiny))
        if self._form is not None:
            logs = self._log_reference(wide)
            wide = (wide + tau * logs.masked_fill(logs.isinf(), 0)).masked_fill(logs.isinf(), -math.inf)
        wide, tau = torch.broadcast_tensors(wide, tau)
        return _EntropyResolvent.apply(wide, tau[..., :1]).to(z.dtype)

    def _flat_project_to_domain(self, z: Tensor) -> Tensor:
        if self._form is not None:
            z = z.masked_fill(self._log_reference(widen(z)).isinf(), -math.inf)
        return project_on_simplex(z)
