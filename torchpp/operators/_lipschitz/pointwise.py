"""The bounds of activations and of arithmetic."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpp.operators._lipschitz.bounded import Bound, Bounded, Call, UnboundedError, keep_batch, mixes_batch

# The largest slope of each, rounded up.
SLOPES = {
    **dict.fromkeys(["abs", "clone", "cos", "hardtanh", "logsigmoid", "neg", "relu", "relu6", "sin"], 1.0),
    **dict.fromkeys(["softshrink", "softsign", "tanh", "tanhshrink"], 1.0),
    "gelu": 1.129,
    "hardsigmoid": 1 / 6,
    "hardswish": 1.5,
    "mish": 1.089,
    "selu": 1.7581,
    "sigmoid": 0.25,
    "silu": 1.1,
}


def with_slope(slope: float) -> Callable[..., Bounded]:
    return lambda call, x, *args, **kwargs: Bounded(call(), x.bound, slope)


def leaky_relu(call: Call, x: Bounded, negative_slope: float = 0.01) -> Bounded:
    return Bounded(call(), x.bound, max(1.0, abs(negative_slope)))


def prelu(call: Call, x: Bounded, weight: Tensor) -> Bounded:
    return Bounded(call(), x.bound, weight.abs().amax().clamp(min=1))


def elu(call: Call, x: Bounded, alpha: float = 1.0) -> Bounded:
    return leaky_relu(call, x, alpha)


def celu(call: Call, x: Bounded, alpha: float = 1.0) -> Bounded:
    if alpha < 0:
        raise UnboundedError("grows exponentially when alpha is negative")
    return Bounded(call(), x.bound)


def softplus(call: Call, x: Bounded, beta: float = 1.0, threshold: float = 20.0) -> Bounded:
    if threshold < 20:
        raise UnboundedError("jumps at its threshold. Leave that at 20 or more")
    # At 20 it still jumps by 2e-9, which float64 can see.
    return Bounded(call.function(x.value, beta, max(threshold, 40)), x.bound)


def softmax(call: Call, x: Bounded, dim: int | None = None, dtype: Any = None, **_: Any) -> Bounded:
    if dim is None:
        raise UnboundedError("needs its argument dim")
    keep_batch(x, dim)
    return Bounded(call(), x.bound, 0.5)


def dropout(call: Call, x: Bounded, *, p: float, training: bool) -> Bounded:
    if training and p > 0:
        raise UnboundedError("is random in training mode. Remove it, or call .eval() on it")
    return x


def _broadcast_bound(x: Bounded, output: Tensor) -> Bound:
    """Broadcasting to n copies multiplies lengths by √n."""
    if x.value.ndim != output.ndim:
        raise mixes_batch()
    if x.value.shape == output.shape:
        return x.bound
    return x.bound * math.sqrt(output.shape[1:].numel() / x.value.shape[1:].numel())


def root_sum_of_squares(bounds: Sequence[Bound]) -> Bound:
    if len(bounds) == 1:
        return bounds[0]
    total = sum(bound * bound for bound in bounds)
    # The root's slope is infinite at zero.
    return total.clamp(min=torch.finfo(total.dtype).tiny).sqrt() if isinstance(total, Tensor) else total**0.5


def add(call: Call, x: Any, other: Any, *, alpha: float = 1) -> Bounded:
    output = call()
    first = _broadcast_bound(x, output) if isinstance(x, Bounded) else 0.0
    second = _broadcast_bound(other, output) if isinstance(other, Bounded) else 0.0
    return Bounded(output, first + (second if alpha == 1 else abs(alpha) * second))


def extremum(call: Call, *args: Any, **kwargs: Any) -> Bounded:
    """Each entry moves no more than the argument that moves most there."""
    output = call()
    varying = [x for x in (*args, *kwargs.values()) if isinstance(x, Bounded)]
    return Bounded(output, root_sum_of_squares([_broadcast_bound(x, output) for x in varying]))


def multiply(call: Call, x: Any, other: Any) -> Bounded:
    x, factor = (x, other) if isinstance(x, Bounded) else (other, x)
    if isinstance(factor, Bounded):
        raise UnboundedError("multiplies two tensors that both depend on z, which has no Lipschitz constant")
    output = call()
    if not isinstance(factor, Tensor):
        return Bounded(output, x.bound, float(abs(factor)))
    sizes = factor.to(output.dtype).abs()
    # A factor that comes from the context gives each batch element a bound of its own.
    largest = sizes.unsqueeze(-1).flatten(1).amax(1) if sizes.ndim == output.ndim else sizes.amax()
    return Bounded(output, _broadcast_bound(x, output), largest)


def divide(call: Call, x: Bounded, other: Tensor | float) -> Bounded:
    return multiply(call, x, 1 / other)
