"""What the network gets in place of z."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchpp.operators._lipschitz.bounded import Bounded, Call, ForwardPass, UnboundedError, mixes_batch
from torchpp.operators._lipschitz.rules import LIKE_SECOND, PROPERTIES, READ_NO_ENTRY, RULES, Rule


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: _dispatch(function, args, {})


def _refused(what: str) -> Callable[..., NoReturn]:
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise UnboundedError(f"{what} has no Lipschitz bound")

    return refuse


class Traced:
    """Behaves as a tensor in the operations that have a bound, and raises in all others.

    It is not a subclass of `Tensor`. A compiled extension would read one of those unseen, and its result
    would pass for a constant.
    """

    def __init__(self, bounded: Bounded, forward_pass: ForwardPass, writes: list[int] | None = None) -> None:
        self._bounded, self._forward_pass = bounded, forward_pass
        # Views share this count of the writes in place.
        self._writes = writes or [0]
        self._writes_seen = self._writes[0]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _dispatch(func, args, kwargs or {})

    def __getattr__(self, name: str) -> Any:
        if name in PROPERTIES:
            return getattr(self._bounded.value, name)
        if name.startswith("_") or not hasattr(Tensor, name):
            raise AttributeError(f"A tensor that depends on z has no attribute {name!r}.")
        if not callable(function := getattr(Tensor, name)):
            _refused(f"the attribute {name}")()
        return lambda *args, **kwargs: _dispatch(function, (self, *args), kwargs)

    def __repr__(self) -> str:
        return f"Traced({self._bounded.value!r})"

    def __len__(self) -> int:
        return len(self._bounded.value)

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    __add__ = __radd__ = _method(Tensor.add)
    __mul__ = __rmul__ = _method(Tensor.mul)
    __sub__, __truediv__, __matmul__ = _method(Tensor.sub), _method(Tensor.div), _method(Tensor.matmul)
    __iadd__, __isub__ = _method(Tensor.add_), _method(Tensor.sub_)
    __imul__, __itruediv__ = _method(Tensor.mul_), _method(Tensor.div_)
    __neg__, __abs__, __getitem__ = _method(Tensor.neg), _method(Tensor.abs), _method(Tensor.__getitem__)

    __pow__ = __rpow__ = _refused("a power")
    __rtruediv__ = _refused("a division by a tensor that depends on z")
    __rmatmul__ = _refused("a product with a matrix on the left, unlike z @ matrix,")
    __setitem__ = _refused("an assignment to entries, unlike torch.cat,")
    __iter__ = _refused("a loop over the batch")
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __bool__ = _refused("a comparison or a branch on z")
    __float__ = __int__ = __array__ = _refused("a conversion to a number or to NumPy")
    __hash__ = object.__hash__
    # Makes NumPy leave `number * x` to the methods above.
    __array_ufunc__ = None


def read(x: Traced) -> Bounded:
    if x._writes_seen != x._writes[0]:
        raise UnboundedError("reads a tensor after a write in place to a view of it. Work out of place")
    return x._bounded


def _traced_in(value: Any) -> Iterator[Traced]:
    if isinstance(value, Traced):
        yield value
    elif type(value) in (tuple, list):
        for part in value:
            yield from _traced_in(part)


def _replace(change: Callable[[Traced], Any], value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(partial(_replace, change), value))
    if type(value) is dict:
        return {name: _replace(change, part) for name, part in value.items()}
    return change(value) if isinstance(value, Traced) else value


def _plain(value: Any) -> Any:
    return _replace(lambda x: x._bounded.value, value)


def _dispatch(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if not args and "input" in kwargs:
        args = (kwargs.pop("input"),)
    if function in LIKE_SECOND:
        args, kwargs = (args[0], *_plain(args[1:])), _plain(kwargs)
        if not isinstance(args[0], Traced):
            return function(*args, **kwargs)
    if function in READ_NO_ENTRY and not any(True for _ in _traced_in([*args[1:], *kwargs.values()])):
        return function(*_plain(args), **kwargs)
    try:
        if function not in RULES or "out" in kwargs:
            raise UnboundedError("has no known Lipschitz bound")
        return _apply(RULES[function], args, kwargs)
    except UnboundedError as error:
        error.args = (f"{getattr(function, '__name__', function)} {error}",)
        raise


def _apply(rule: Rule, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    in_place = kwargs.pop("inplace", False) or rule.in_place
    inputs = list(_traced_in([*args, *kwargs.values()]))
    x = inputs[0]
    if not rule.any_argument and (len(inputs) > 1 or x is not args[0]):
        raise UnboundedError("has a bound only where its first argument alone depends on z")
    # Torch answers a TypeError in `constant += x` with `constant + x`, which is what we want.
    if in_place and x is not args[0]:
        raise UnboundedError("writes into a tensor that does not depend on z. Work out of place")
    if x._forward_pass.grad_enabled and not torch.is_grad_enabled():
        raise UnboundedError("runs under no_grad or in a custom autograd function, which loses its gradient")
    call = Call(rule.function, _plain(args), _plain(kwargs), x._forward_pass)
    result = rule.apply(call, *_replace(read, args), **_replace(read, kwargs))
    if result is x._bounded:
        return x
    for part in result if isinstance(result, tuple) else (result,):
        if not part.value.is_floating_point():
            raise UnboundedError(f"converts to {part.value.dtype}, which is not continuous")
        if part.value.shape[:1] != x.shape[:1]:
            raise mixes_batch()
    if in_place:
        x._writes[0] += 1
        x._bounded, x._writes_seen = result, x._writes[0]
        return x
    wrap = partial(Traced, forward_pass=x._forward_pass, writes=x._writes if rule.view else None)
    return tuple(map(wrap, result)) if isinstance(result, tuple) else wrap(result)
