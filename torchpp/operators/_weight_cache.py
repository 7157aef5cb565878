"""What depends only on the weights, computed once for the many calls of a solve."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torchpp._precision import full_precision

Computation = Callable[..., Tensor | tuple[Tensor, Tensor]]
"""A function with one input and a single number for its value may return its gradient as well."""


class _Entry(NamedTuple):
    settings: Hashable
    inputs: list[Tensor]
    value: Tensor
    gradient: Tensor | None


class WeightCache:
    """The last value of each of several functions of tensors. Copies and pickles start empty.

    Inputs are compared by value, since a write to `.data` leaves no other trace. On an accelerator that is a
    host sync, so use it there only for what is expensive.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return WeightCache, ()

    def get(
        self, slot: Hashable, function: Computation, inputs: Sequence[Tensor], *settings: Hashable
    ) -> Tensor:
        """`function(*inputs, *settings)`, with its derivatives. The caller must not write to it."""

        def compute(*tensors: Tensor) -> tuple[Tensor, Tensor | None]:
            # A compiled graph cannot hold a change of the TF32 settings.
            traced = torch.compiler.is_compiling()
            with torch.autocast(tensors[0].device.type, enabled=False) if traced else full_precision():
                result = function(*tensors, *settings)
            return result if isinstance(result, tuple) else (result, None)

        if not _are_ordinary(inputs):
            return compute(*inputs)[0]
        entry = self._entries.get(slot)
        if entry is None or entry.settings != (function, settings) or not _equal(entry.inputs, inputs):
            # A later call with autograd could not use what was made in inference mode.
            with torch.inference_mode(False), torch.no_grad():
                copies = [tensor.detach().clone() for tensor in inputs]
                entry = self._entries[slot] = _Entry((function, settings), copies, *compute(*copies))
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            # The copies stand in for constants, which may be inference tensors.
            live = (new if new.requires_grad else old for new, old in zip(inputs, entry.inputs, strict=True))
            return _Recomputed.apply(compute, entry, *live)
        return entry.value


def _are_ordinary(tensors: Sequence[Tensor]) -> bool:
    """Whether the tensors have values to compare, and nothing but reverse mode differentiates them."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return all(
        type(tensor) in (Tensor, nn.Parameter)
        and not tensor.is_meta
        and forward_ad.unpack_dual(tensor).tangent is None
        for tensor in tensors
    )


def _equal(old: Sequence[Tensor], new: Sequence[Tensor]) -> bool:
    return len(old) == len(new) and all(
        a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
        for a, b in zip(old, new, strict=True)
    )


class _Recomputed(torch.autograd.Function):
    """Builds the value's graph only for the weights' gradient, which products with F's Jacobian skip."""

    @staticmethod
    def forward(ctx: Any, compute: Callable[..., Any], entry: _Entry, *inputs: Tensor) -> Tensor:
        ctx.compute, ctx.gradient = compute, entry.gradient
        ctx.save_for_backward(*inputs)
        return entry.value.detach()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        needed, create_graph = ctx.needs_input_grad[2:], torch.is_grad_enabled()
        if ctx.gradient is not None and not create_graph:
            return None, None, upstream * ctx.gradient
        with torch.enable_grad():
            # Views keep the inputs' own hooks from running twice.
            inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            value, _ = ctx.compute(*inputs)
        wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
        gradients = iter(torch.autograd.grad(value, wanted, upstream, create_graph=create_graph))
        return None, None, *(next(gradients) if need else None for need in needed)
