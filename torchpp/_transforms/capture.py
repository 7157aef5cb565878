"""Find the tensors that a problem holds or captures, and put others in their place."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import (
    temporarily_clear_interpreter_stack,
    temporarily_restore_interpreter_stack,
)
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves


def is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


class Operand(NamedTuple):
    tensor: Tensor
    sample: Tensor
    """Its value with no graph; under vmap, that of the first element."""
    batched_at: frozenset[int]
    """The levels of the vmaps that run over it. Transforms further inside have higher levels."""
    differentiated_at: int | None
    """The innermost level that takes a derivative for it; 0 stands for ordinary autograd."""


def _replaced(value: Any, stand_in: Callable[[Tensor], Tensor]) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_replaced(each, stand_in) for each in value)
    if type(value) is dict:
        return {name: _replaced(each, stand_in) for name, each in value.items()}
    return stand_in(value) if isinstance(value, Tensor) else value


class Substitution(TorchFunctionMode):
    """Every operation gets `stand_ins[id(tensor)]` for `tensor`."""

    def __init__(self, stand_ins: Mapping[int, Tensor]) -> None:
        super().__init__()
        self._stand_ins = stand_ins

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*_replaced(args, self._stand_in), **_replaced(kwargs or {}, self._stand_in))

    def _stand_in(self, tensor: Tensor) -> Tensor:
        return self._stand_ins.get(id(tensor), tensor)


class Capture(TorchFunctionMode):
    """Collects the operands that operations are given, and computes with their samples."""

    def __init__(self, kinds: list[Any], stack: list[Any]) -> None:
        """`kinds` has the transforms that were left, outermost first, and `stack` has them in reverse."""
        super().__init__()
        self._kinds, self._stack, self._grad_enabled = kinds, stack, torch.is_grad_enabled()
        self.derivatives = sum(kind != _functorch.TransformType.Vmap for kind in kinds)
        self.operands: dict[int, Operand] = {}
        self.seen: set[int] = set()
        """The ids of the operands that were used since this was last replaced."""
        self._made: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*_replaced(args, self._sample), **_replaced(kwargs or {}, self._sample))
        tensors = (
            layer for each in tree_leaves(result) if isinstance(each, Tensor) for layer in _layers(each)
        )
        # They are kept alive, so that no other tensor gets their ids.
        self._made.update((id(each), each) for each in tensors)
        return result

    def _sample(self, tensor: Tensor) -> Tensor:
        if (operand := self.operands.get(id(tensor))) is None:
            if self._is_local(tensor):
                return tensor
            with temporarily_clear_interpreter_stack(), torch.inference_mode(False):
                if (operand := self._describe(tensor)) is None:
                    return tensor
        # Forward mode is off inside an autograd function, whose inputs no substitution reaches.
        hidden = not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())
        if hidden and operand.differentiated_at is not None:
            raise RuntimeError(
                "Under torch.func or forward mode, torchpp.solve cannot follow a captured tensor that goes "
                "straight into an autograd.Function. Pass it tensor.clone()."
            )
        self.operands[id(tensor)] = operand
        self.seen.add(id(tensor))
        return operand.sample

    def _is_local(self, tensor: Tensor) -> bool:
        """Whether it was made here, perhaps by a transform within F, whose levels begin at 1 again."""
        *wrappers, inner = _layers(tensor)
        if id(tensor) in self._made:
            return True
        if not (wrappers and torch._C._are_functorch_transforms_active()):
            return False
        if id(inner) in self._made:
            return True
        kinds = self._kinds[_functorch.maybe_get_level(tensor) - 1 :]
        return not kinds or (kinds[0] == _functorch.TransformType.Vmap) != _functorch.is_batchedtensor(tensor)

    def _describe(self, tensor: Tensor) -> Operand | None:
        *wrappers, inner = layers = _layers(tensor)
        batched_at, levels = set(), []
        index: list[int | slice] = [slice(None)] * tensor.ndim
        for layer in layers:
            level = 0 if layer is inner else _functorch.maybe_get_level(layer)
            if _functorch.is_batchedtensor(layer):
                batched_at.add(level)
                index.insert(_functorch.maybe_get_bdim(layer), 0)
            elif level >= 0 and ((layer.requires_grad and self._grad_enabled) or self._is_dual(layer, level)):
                levels.append(level)
        if not (wrappers or levels):
            return None
        sample = inner.detach()[tuple(index)] if batched_at else inner.detach()
        return Operand(tensor, sample, frozenset(batched_at), max(levels, default=None))

    def _is_dual(self, layer: Tensor, level: int) -> bool:
        if layer.layout != torch.strided:
            return False
        with temporarily_restore_interpreter_stack(self._stack[len(self._stack) - level :]):
            return forward_ad.unpack_dual(layer).tangent is not None


def _layers(tensor: Tensor) -> list[Tensor]:
    """Each transform wraps a tensor once. The last is the ordinary one."""
    layers = [tensor]
    while _functorch.is_functorch_wrapped_tensor(layers[-1]):
        layers.append(_functorch.get_unwrapped(layers[-1]))
    return layers


@contextmanager
def captured() -> Iterator[Capture]:
    """Leave the transforms, to compute with ordinary tensors."""
    kinds = [layer.key() for layer in _functorch.get_interpreter_stack() or ()]
    with temporarily_clear_interpreter_stack() as stack, Capture(kinds, stack) as capture:
        yield capture
