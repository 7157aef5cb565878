"""Weights do not change during a solve, so what a module derives from them serves all of its calls."""

from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor


class _Derived(NamedTuple):
    inputs: Sequence[Tensor]
    """Kept alive, so that no other tensor gets their ids."""
    stamp: Hashable
    value: Tensor


class FixedWeights:
    """One for each solve. `derived` reuses its values between the calls that `call` makes."""

    def __init__(self) -> None:
        self.values: dict[Hashable, _Derived] = {}

    def call(self, F: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
        token = _CURRENT.set(self)
        try:
            return F(z)
        finally:
            _CURRENT.reset(token)


_CURRENT: ContextVar[FixedWeights | None] = ContextVar("fixed_weights", default=None)


def in_solve() -> bool:
    return not torch.compiler.is_compiling() and _CURRENT.get() is not None


def may_reuse() -> bool:
    """Whether this is a solve's call of which no derivative is taken."""
    return in_solve() and not (torch.is_grad_enabled() or torch._C._are_functorch_transforms_active())


def derived(
    slot: Hashable,
    function: Callable[..., Tensor],
    inputs: Sequence[Tensor],
    like: Tensor,
    *settings: Hashable,
) -> Tensor:
    """`function(*inputs, *settings)` in the dtype of `like`. The caller must not write to it."""

    def compute() -> Tensor:
        return function(*(tensor.to(like.dtype) for tensor in inputs), *settings)

    if not may_reuse() or (fixed := _CURRENT.get()) is None:
        return compute()
    stamp = like.dtype, settings, *((id(each), each.is_inference() or each._version) for each in inputs)
    key = slot, function
    if (entry := fixed.values.get(key)) is None or entry.stamp != stamp:
        entry = fixed.values[key] = _Derived(inputs, stamp, compute())
    return entry.value
