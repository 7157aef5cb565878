"""A tensor that depends on z, with a bound on its Lipschitz constant in z."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpp.operators._weight_cache import WeightCache

Bound = Tensor | float
"""One number for all batch elements, or one for each."""


class UnboundedError(TypeError):
    """An operation has no bound. The message continues a sentence that begins with its name."""


@dataclass
class Bounded:
    """The first dimension of `value` is always the batch, whose elements never mix."""

    value: Tensor
    input_bound: Bound
    gain: Bound | Callable[[Tensor | None], Tensor] = 1.0
    """That of the last operation. A function gives it with each output channel multiplied by a number."""
    varying: tuple[int, Tensor] | None = None
    """After a concatenation with constants: its dimension, and a mask of the entries that depend on z."""
    period: torch.Size | None = None
    """After circular padding: the shape before it."""

    @cached_property
    def bound(self) -> Bound:
        gain = self.gain(None) if callable(self.gain) else self.gain
        return self.input_bound if isinstance(gain, float) and gain == 1 else self.input_bound * gain


@dataclass
class ForwardPass:
    """What the operations of one call of the network share."""

    cache: WeightCache
    grad_enabled: bool = field(default_factory=torch.is_grad_enabled)
    layers: int = 0

    def next_slot(self) -> Hashable:
        """The nth layer with weights finds what the nth layer of the last pass left in the cache."""
        self.layers += 1
        return self.layers


@dataclass
class Call:
    """One operation of the network, with plain tensors for its arguments."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    forward_pass: ForwardPass

    def __call__(self) -> Any:
        return self.function(*self.args, **self.kwargs)


def keep_batch(x: Bounded, *dims: int) -> None:
    """Refuse an operation that acts along any of `dims` if one is the batch."""
    if any(dim % x.value.ndim == 0 for dim in dims):
        raise mixes_batch()


def mixes_batch() -> UnboundedError:
    return UnboundedError("moves or mixes the batch, which must stay the first dimension")
