"""The bounds of operations that move, copy, pool or join entries."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpp.operators._lipschitz.bounded import Bounded, Call, UnboundedError, keep_batch, mixes_batch
from torchpp.operators._lipschitz.layers import Sizes, per_dimension, strides_in_taps
from torchpp.operators._lipschitz.norms import nonnegative_norm
from torchpp.operators._lipschitz.pointwise import root_sum_of_squares


def convert(call: Call, x: Bounded, *args: Any, **kwargs: Any) -> Bounded:
    return x if (output := call()) is x.value else Bounded(output, x.bound)


def reshape(call: Call, x: Bounded, *args: Any, **kwargs: Any) -> Bounded:
    if (result := convert(call, x)).value.dtype != x.value.dtype:
        raise UnboundedError("reads the bits as another dtype")
    return result


def permute(call: Call, x: Bounded, *order: Any, dims: Sequence[int] = ()) -> Bounded:
    keep_batch(x, *(dims or (order[0] if len(order) == 1 and isinstance(order[0], Sequence) else order))[1:])
    return convert(call, x)


def transpose(call: Call, x: Bounded, dim0: int, dim1: int) -> Bounded:
    keep_batch(x, dim0, dim1)
    return convert(call, x)


def flip(call: Call, x: Bounded, *listed: Sizes, dims: Sizes = ()) -> Bounded:
    keep_batch(x, *(dim for sizes in (*listed, dims) for dim in per_dimension(sizes, 1)))
    return convert(call, x)


def roll(call: Call, x: Bounded, shifts: Sizes, dims: Sizes = ()) -> Bounded:
    return flip(call, x, dims or 0)


def index(call: Call, x: Bounded, key: Any) -> Bounded:
    parts = key if isinstance(key, tuple) else (key,)
    if not all(part is None or part is ... or type(part) in (int, slice) for part in parts):
        raise UnboundedError("has a bound only for slices and single integers")
    indexed = sum(type(part) in (int, slice) for part in parts)
    if parts and parts[0] != slice(None) and not (parts[0] is ... and indexed < x.value.ndim):
        raise mixes_batch()
    return convert(call, x)


def split(call: Call, x: Bounded, sizes: Any = None, dim: int = 0, **_: Any) -> tuple[Bounded, ...]:
    keep_batch(x, dim)
    return tuple(Bounded(part, x.bound) for part in call())


def stack(call: Call, tensors: Sequence[Bounded | Tensor], dim: int = 0) -> Bounded:
    result = Bounded(call(), root_sum_of_squares([x.bound for x in tensors if isinstance(x, Bounded)]))
    keep_batch(result, dim)
    return result


def concatenate(call: Call, tensors: Sequence[Bounded | Tensor], dim: int = 0) -> Bounded:
    result = stack(call, tensors, dim)
    # The next layer's weights on a context that is joined to z should not count.
    if not all(isinstance(x, Bounded) for x in tensors):
        masks = [
            result.value.new_full((plain.shape[dim],), isinstance(x, Bounded), dtype=torch.bool)
            for x, plain in zip(tensors, call.args[0], strict=True)
        ]
        result.varying = dim % result.value.ndim, torch.cat(masks)
    return result


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value


def nonnegative(call: Call, x: Bounded, *args: Any, **kwargs: Any) -> Bounded:
    """A linear map with no weights and no negative entry, such as an average."""
    output, options = call(), _hashable(sorted(kwargs.items()))
    if output.ndim > x.value.ndim:
        raise mixes_batch()
    return Bounded(output, x.bound, nonnegative_norm(call.function, x.value.shape, _hashable(args), options))


def reduce(call: Call, x: Bounded, dim: Sizes | None = None, keepdim: bool = False) -> Bounded:
    keep_batch(x, *per_dimension(dim or 0, 1))
    return nonnegative(call, x, dim, keepdim)


def expand_as(call: Call, x: Bounded, other: Tensor) -> Bounded:
    expand = Call(Tensor.expand, (x.value, other.shape), {}, call.forward_pass)
    return nonnegative(expand, x, other.shape)


def interpolate(call: Call, x: Bounded, *, mode: str, **options: Any) -> Bounded:
    if mode not in ("nearest", "nearest-exact", "area", "linear", "bilinear", "trilinear"):
        raise UnboundedError(f"has no bound in mode {mode!r}. Use a nearest or a linear mode")
    return nonnegative(call, x, mode=mode, **options)


def pad(call: Call, x: Bounded, pad: Sequence[int], mode: str = "constant", value: Any = None) -> Bounded:
    if any(pad[2 * (x.value.ndim - 1) :]):
        raise mixes_batch()
    result = Bounded(call(), x.bound) if mode == "constant" else nonnegative(call, x, pad, mode)
    if mode == "circular" and min(pad) >= 0:
        result.period = x.value.shape
    if x.varying is not None and x.varying[0] < x.value.ndim - len(pad) // 2:
        result.varying = x.varying
    return result


def max_pool(
    count: int,
    call: Call,
    x: Bounded,
    kernel_size: Sizes,
    stride: Sizes | None = None,
    padding: Sizes = 0,
    dilation: Sizes = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Bounded:
    """One pixel can be the maximum of every window that holds it."""
    sizes, strides = (
        per_dimension(kernel_size, count),
        strides_in_taps(stride or kernel_size, dilation, count),
    )
    windows = math.prod(math.ceil(size / step) for size, step in zip(sizes, strides, strict=True))
    return Bounded(call(), x.bound, math.sqrt(windows))


def adaptive_max_pool(call: Call, x: Bounded, output_size: Any, return_indices: bool = False) -> Bounded:
    output = call()
    sizes = zip(x.value.shape[1:], output.shape[1:], strict=True)
    windows = math.prod(math.ceil(after / before) + 1 for before, after in sizes if before % after)
    return Bounded(output, x.bound, math.sqrt(windows))
