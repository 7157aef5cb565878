"""The bounds of layers with weights: dense, convolutional and normalising."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchpp.operators._lipschitz.bounded import Bounded, Call, UnboundedError, keep_batch, mixes_batch
from torchpp.operators._lipschitz.norms import convolution_norm, matrix_norm

Sizes = int | Sequence[int]

# Below this the bound 1/√eps would all but silence the network.
_LEAST_EPS = 0.01


def per_dimension(sizes: Sizes, count: int) -> tuple[int, ...]:
    listed = tuple(sizes) if isinstance(sizes, Sequence) else (sizes,)
    return listed * count if len(listed) == 1 else listed


def strides_in_taps(stride: Sizes, dilation: Sizes, count: int) -> tuple[int, ...]:
    """Dilation only relabels the pixels, but cancels the factors that it shares with the stride."""
    pairs = zip(per_dimension(stride, count), per_dimension(dilation, count), strict=True)
    return tuple(step // math.gcd(step, gap) for step, gap in pairs)


def _mask_along(x: Bounded, dim: int) -> Tensor | None:
    return x.varying[1] if x.varying is not None and x.varying[0] == dim else None


def linear(call: Call, x: Bounded, weight: Tensor, bias: Tensor | None = None) -> Bounded:
    keep_batch(x, -1)
    if weight.ndim > 2:
        raise UnboundedError("has a bound only for one matrix that the whole batch shares")
    output, slot = call(), call.forward_pass.next_slot()
    matrix, mask = weight.reshape(-1, weight.shape[-1]), _mask_along(x, x.value.ndim - 1)
    matrix = matrix if mask is None else matrix * mask

    def gain(scales: Tensor | None) -> Tensor:
        scaled = matrix if scales is None else matrix * scales[:, None]
        return call.forward_pass.cache.get((slot, scales is None), matrix_norm, [scaled])

    return Bounded(output, x.bound, gain if output.ndim == weight.ndim == 2 else gain(None))


def matmul(call: Call, x: Bounded, other: Tensor) -> Bounded:
    return linear(call, x, other.mT if other.ndim > 1 else other)


def convolution(
    call: Call,
    x: Bounded,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
) -> Bounded:
    result = _convolution(call, x, weight, stride, dilation, groups, transposed=False)
    if x.period is not None and x.period[1] == x.value.shape[1] and not isinstance(padding, str):
        steps = per_dimension(stride, weight.ndim - 2)
        sizes = zip(x.period[2:], result.value.shape[2:], steps, strict=True)
        once_round = all(period % step == 0 and size * step <= period for period, size, step in sizes)
        # This is a convolution on a torus, so the copies that the padding made cost nothing.
        if once_round and not any(per_dimension(padding, 1)):
            result.input_bound = x.input_bound
    return result


def transposed_convolution(
    call: Call,
    x: Bounded,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes = 0,
    output_padding: Sizes = 0,
    groups: int = 1,
    dilation: Sizes = 1,
) -> Bounded:
    return _convolution(call, x, weight, stride, dilation, groups, transposed=True)


def _convolution(
    call: Call, x: Bounded, weight: Tensor, stride: Sizes, dilation: Sizes, groups: int, *, transposed: bool
) -> Bounded:
    if x.value.ndim == weight.ndim - 1:
        raise UnboundedError("would take the batch for channels. Give shape a dimension for the channels")
    output, count = call(), weight.ndim - 2
    cache, slot = call.forward_pass.cache, call.forward_pass.next_slot()
    strides = strides_in_taps(stride, dilation, count)
    kernel = weight.unflatten(0, (groups, -1))
    kernel = kernel.transpose(1, 2) if transposed else kernel
    if (mask := _mask_along(x, 1)) is not None:
        kernel = kernel * mask.reshape(groups, 1, -1, *[1] * count)

    def gain(scales: Tensor | None) -> Tensor:
        scaled = kernel if scales is None else kernel * scales.reshape(groups, -1, 1, *[1] * count)
        # A transposed convolution has the norm of its adjoint.
        scaled, key = scaled.transpose(1, 2) if transposed else scaled, (slot, scales is None)
        return cache.get(key, convolution_norm, [scaled], strides, cache, key)

    return Bounded(output, x.bound, gain)


def batch_norm(
    call: Call,
    x: Bounded,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Bounded:
    if training or running_var is None:
        raise UnboundedError(
            "uses the batch's statistics, which mixes its elements. "
            "Remove it, or call .eval() on it so that it uses running statistics"
        )
    scales = (running_var + eps).rsqrt()
    scales = scales if weight is None else scales * weight
    if callable(x.gain):
        # Folded into the layer before, a large scale on a weak channel costs nothing.
        return Bounded(call(), x.input_bound, x.gain(scales))
    return Bounded(call(), x.bound, scales.abs().amax())


def _standardised(call: Call, x: Bounded, weight: Tensor | None, eps: float | None) -> Bounded:
    """u/√(mean u² + eps) is steepest at u = 0."""
    if eps is None or eps < _LEAST_EPS:
        raise UnboundedError(
            f"has the Lipschitz constant 1/√eps, and with eps={eps} that would silence the network. "
            f"Remove it, or give it an eps of at least {_LEAST_EPS}; with eps=1 it costs nothing"
        )
    return Bounded(call(), x.bound, eps**-0.5 * (1.0 if weight is None else weight.abs().amax()))


def layer_norm(
    call: Call,
    x: Bounded,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float | None = None,
) -> Bounded:
    if len(normalized_shape) >= x.value.ndim:
        raise mixes_batch()
    return _standardised(call, x, weight, eps)


def group_norm(
    call: Call, x: Bounded, num_groups: int, *, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Bounded:
    return _standardised(call, x, weight, eps)


def instance_norm(call: Call, x: Bounded, *, use_input_stats: bool, **options: Any) -> Bounded:
    if use_input_stats:
        return _standardised(call, x, options["weight"], options["eps"])
    return batch_norm(call, x, **options)
