"""The one autograd node that stands for a whole solve."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchpp._status import ConvergenceWarning


class Pullback(ABC):
    """The transposed derivative of a solution. It holds nothing from the solver's steps."""

    inputs: Sequence[Tensor]
    """Tensors with a graph, through which the solution depends on all that requires grad."""

    @abstractmethod
    def __call__(self, point: Tensor, value: Tensor) -> Sequence[Tensor | None]:
        """The gradient of each input, from those of the point `(batch, d)` and the value `(batch, 1)`."""


class Refusal(Pullback):
    """Lets the solve succeed, and fails only if a gradient is asked for."""

    def __init__(self, inputs: Sequence[Tensor], reason: str) -> None:
        self.inputs, self._reason = inputs, reason

    def __call__(self, point: Tensor, value: Tensor) -> Sequence[Tensor | None]:
        raise RuntimeError(self._reason)


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    kind = device.type
    return torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()


def warn_where(mask: Tensor, problem: str) -> None:
    if count := int(mask.sum()):
        place = f" for {count:,} of {mask.numel():,} elements" if mask.numel() > 1 else ""
        warnings.warn(f"The gradient is unreliable{place}: {problem}.", ConvergenceWarning, stacklevel=2)


def warn_of_unused_anchor(along: Tensor) -> None:
    """`along` is the part of the point's gradient that lies along the set of solutions."""
    warn_where(
        (along != 0).any(-1),
        'there are many solutions, and with select="any" the one found is no function of the anchor. '
        'Pass select="nearest"',
    )


class Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, pullback: Pullback, point: Tensor, value: Tensor, converged: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.pullback, ctx.failed = pullback, ~converged.flatten()
        # Saving the inputs makes autograd notice if one is changed in place before the backward pass.
        ctx.save_for_backward(*inputs)
        return point.clone(), value.clone()

    @staticmethod
    def backward(ctx: Any, point: Tensor, value: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        with torch.no_grad(), without_autocast(point.device):
            upstream = point.detach().reshape(len(ctx.failed), -1), value.detach().reshape(-1, 1)
            wanted = (torch.cat(upstream, -1) != 0).any(-1)
            warn_where(ctx.failed & wanted, "the solve did not converge")
            gradients = list(ctx.pullback(*upstream))
        if torch.is_grad_enabled():
            gradients = [g if g is None else _Once.apply(g, point, value, *inputs) for g in gradients]
        return None, None, None, None, *gradients


class _Once(torch.autograd.Function):
    """Ties a gradient to all that it depends on. `once_differentiable` would miss the inputs."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError(
            "torchpp.solve has first derivatives only. For second ones, take differences of gradients."
        )
