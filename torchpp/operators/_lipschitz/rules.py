"""Which of torch's functions have a bound, and by what rule. Any other is refused."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpp.operators._lipschitz import layers, layout, pointwise


class Rule(NamedTuple):
    apply: Callable[..., Any]
    """Takes the `Call` and then the function's own arguments, and returns the `Bounded` result."""
    function: Callable[..., Any]
    """What to run. For a function that works in place, its twin that does not."""
    in_place: bool = False
    any_argument: bool = False
    """Whether arguments other than the first may depend on z."""
    view: bool = False
    """Whether the result may share the memory of the first argument."""


RULES: dict[Callable[..., Any], Rule] = {}

_EVERYWHERE = (functional, torch, Tensor)
# Their namesakes in `torch` take other arguments.
_LAYERS = (functional,)


def _enter(
    names: str, apply: Callable[..., Any], homes: tuple[Any, ...] = _EVERYWHERE, **flags: bool
) -> None:
    for name in names.split():
        for home in homes:
            if callable(function := getattr(home, name, None)):
                RULES[function] = Rule(apply, function, **flags)
                if twin := getattr(home, f"{name}_", None):
                    RULES[twin] = Rule(apply, function, True, **flags)


_enter("linear", layers.linear, _LAYERS)
_enter("matmul mm", layers.matmul)
_enter("conv1d conv2d conv3d", layers.convolution, _LAYERS)
_enter("conv_transpose1d conv_transpose2d conv_transpose3d", layers.transposed_convolution, _LAYERS)
_enter("batch_norm", layers.batch_norm, _LAYERS)
_enter("layer_norm rms_norm", layers.layer_norm, _LAYERS)
_enter("group_norm", layers.group_norm, _LAYERS)
_enter("instance_norm", layers.instance_norm, _LAYERS)

for _name, _slope in pointwise.SLOPES.items():
    _enter(_name, pointwise.with_slope(_slope))
_enter("leaky_relu", pointwise.leaky_relu)
_enter("prelu", pointwise.prelu)
_enter("elu", pointwise.elu)
_enter("celu", pointwise.celu)
_enter("softplus", pointwise.softplus)
_enter("softmax", pointwise.softmax)
_enter("dropout dropout1d dropout2d dropout3d alpha_dropout", pointwise.dropout, _LAYERS)
_enter("add sub", pointwise.add, any_argument=True)
_enter("mul", pointwise.multiply, any_argument=True)
_enter("div", pointwise.divide)
_enter("maximum minimum clamp clip clamp_min clamp_max", pointwise.extremum, any_argument=True)

_enter("to type_as float double contiguous", layout.convert, view=True)
_enter("view view_as reshape reshape_as flatten unflatten squeeze unsqueeze", layout.reshape, view=True)
_enter("pixel_shuffle pixel_unshuffle channel_shuffle", layout.reshape)
_enter("permute", layout.permute, view=True)
_enter("transpose", layout.transpose, view=True)
_enter("flip", layout.flip)
_enter("roll", layout.roll)
_enter("__getitem__", layout.index, (Tensor,), view=True)
_enter("chunk split", layout.split, view=True)
_enter("stack", layout.stack, any_argument=True)
_enter("cat concat concatenate", layout.concatenate, any_argument=True)
_enter("expand", layout.nonnegative, view=True)
_enter("expand_as", layout.expand_as, view=True)
_enter("repeat", layout.nonnegative)
_enter("mean sum", layout.reduce)
_enter("interpolate", layout.interpolate)
_enter("pad", layout.pad)
for _count in (1, 2, 3):
    _enter(f"avg_pool{_count}d adaptive_avg_pool{_count}d", layout.nonnegative, _LAYERS)
    _enter(f"max_pool{_count}d", partial(layout.max_pool, _count), _LAYERS)
    _enter(f"adaptive_max_pool{_count}d", layout.adaptive_max_pool, _LAYERS)

PROPERTIES = {"shape", "ndim", "dtype", "device", "layout", "is_cpu", "is_cuda", "is_nested", "requires_grad"}
"""Attributes of a tensor that say nothing of its entries."""

READ_NO_ENTRY = {
    *(Tensor.size, Tensor.dim, Tensor.numel, Tensor.is_floating_point, Tensor.is_contiguous),
    *(Tensor.new_zeros, Tensor.new_ones, Tensor.new_full, Tensor.new_tensor),
    *(torch.zeros_like, torch.ones_like, torch.full_like, torch.numel, torch.is_floating_point),
}
"""Functions that read no entry of their first argument."""

LIKE_SECOND = {Tensor.to, Tensor.type_as, Tensor.view_as, Tensor.reshape_as, Tensor.expand_as}
"""Functions that read no entry of their second argument."""
