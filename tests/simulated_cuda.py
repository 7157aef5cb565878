"""A stand-in for CUDA that finds tensors on the wrong device.

Its tensors are CPU tensors with a mark on their memory. They say that they are on cuda:0, and refuse NumPy,
CPU generators and CPU tensors as CUDA's do. Their products imitate TF32, and they refuse what CUDA does under
`use_deterministic_algorithms`. It shows nothing else of CUDA's kernels, rounding or speed.

It can stand in for MPS too, with no float64 and some kernels missing.
"""

import re
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from unittest.mock import patch

import torch
from torch import Tensor
from torch._C import DisableTorchFunction, _functorch
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode
from torch.utils import _device

from tests.simulated_limits import LIMITED, refuse_on_cuda, refuse_on_mps
from tests.simulated_tf32 import TensorFloat32, may_multiply, may_round

CPU = torch.device("cpu")
# These take tensors from both devices, and answer on that of the first.
MAY_MIX = {"copy_", "__set__", "expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type"}
# These take a CPU tensor without dimensions as a number.
TAKE_NUMBERS = re.compile(
    r"_*r?(add|sub|mul|div|truediv|pow|[lg][te]|eq|ne|and|or|where|maximum|minimum|(masked_)?fill)_*"
)


def tensors(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, tuple | list):
            yield from tensors(value)


def memory(tensor):
    with DisableTorchFunction():
        while _functorch.is_functorch_wrapped_tensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
        if tensor.layout != torch.strided:
            tensor = tensor._values() if tensor.is_sparse else tensor.detach().values()
        try:
            return tensor.untyped_storage()
        except NotImplementedError:  # Autograd's batched gradients have none.
            return tensor


def is_marked(tensor):
    return hasattr(memory(tensor), "simulated")


def mark(result, operands=()):
    for tensor in tensors([result]):
        # broadcast_tensors, for one, hands back views of its CPU operands.
        if not any(memory(tensor) is memory(operand) for operand in operands):
            memory(tensor).simulated = True
    return result


def is_simulated(device):
    return torch.device(device).type in ("cuda", "mps")


def move(tensor, device, dtype=None, copy=False, **options):
    there = is_marked(tensor) if device is None else is_simulated(device)
    copy = copy or there != is_marked(tensor)
    result = tensor.to(CPU if there else device, dtype, copy=copy, **options)
    return mark(result) if there else result


def to(tensor, *args, copy=False, **kwargs):
    if args and isinstance(args[0], Tensor):
        args = "cuda" if is_marked(args[0]) else args[0].device, args[0].dtype
    device, dtype, _, form = torch._C._nn._parse_to(*args, **kwargs)
    return move(tensor, device, dtype, copy, memory_format=form or torch.preserve_format)


MOVES = {
    Tensor.to: to,
    Tensor.type_as: to,
    Tensor.cpu: partial(move, device=CPU),
    Tensor.cuda: partial(move, device="cuda"),
}


@cache
def is_ordinary(func):
    """Whether all that there is to simulate is that marked operands give a marked result."""
    name = func.__name__
    special = func in MOVES or func in _device._device_constructors() or name in LIMITED or may_multiply(name)
    return not (special or name in ("numpy", "__array__", "__array_wrap__"))


def all_marked(values):
    """False if in doubt. Most calls pass this, so it is written for speed."""
    try:
        for value in values:
            if isinstance(value, Tensor):
                value.untyped_storage().simulated  # noqa: B018
            elif isinstance(value, tuple | list) and not all_marked(value):
                return False
    except (AttributeError, NotImplementedError, RuntimeError):
        return False
    return True


def is_plain(args, kwargs):
    if not (args and isinstance(args[0], Tensor) and all_marked(args)):
        return False
    return not kwargs or (
        "device" not in kwargs and "generator" not in kwargs and all_marked(kwargs.values())
    )


class Simulation(TorchFunctionMode):
    def __init__(self, kind):
        super().__init__()
        self.kind = kind
        self.refuse = refuse_on_mps if kind == "mps" else refuse_on_cuda
        self.attributes = {
            Tensor.device: torch.device(kind, 0),
            getattr(Tensor, f"is_{kind}"): True,
            Tensor.is_cpu: False,
        }

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.__name__
        if name == "__get__" and func.__self__ in self.attributes and is_marked(args[0]):
            return self.attributes[func.__self__]
        if self.kind == "cuda" and is_ordinary(func) and is_plain(args, kwargs):
            result = func(*args, **kwargs)
            if (
                type(result) is Tensor
                and result.layout is torch.strided
                and not _functorch.is_functorch_wrapped_tensor(result)
            ):
                result.untyped_storage().simulated = True
                return result
            return mark(result)
        result = MOVES[func](*args, **kwargs) if func in MOVES else self.call(func, name, args, kwargs)
        if name != "__get__" and (first := next(tensors([result]), None)) is not None and is_marked(first):
            self.refuse(name, args, kwargs, first)
        return result

    def call(self, func, name, args, kwargs):
        host, marked = [], []
        for tensor in tensors([*args, *kwargs.values()]):
            (marked if is_marked(tensor) else host).append(tensor)
        device = kwargs.get("device")
        if device is None and func in _device._device_constructors():
            device = _device.CURRENT_DEVICE
        there = bool(marked) if device is None else is_simulated(device)
        if there and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name}: expected a 'cuda' device type for generator but found 'cpu'")
        if device is not None:
            result = func(*args, **kwargs | {"device": CPU if there else device})
            if any(memory(result) is memory(tensor) for tensor in (host if there else marked)):
                result = result.clone()
            return mark(result) if there else result
        # What comes back from NumPy, or is built from a list of tensors, is on the CPU.
        from_list = func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], Tensor)
        if not marked or from_list or name == "__array_wrap__":
            return func(*args, **kwargs)

        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        if name in MAY_MIX or name.startswith("new_"):
            result = func(*args, **kwargs)
            return mark(result) if is_marked(args[0]) else result
        strays = [tensor for tensor in host if tensor.ndim or not TAKE_NUMBERS.fullmatch(name)]
        if name in ("__getitem__", "__setitem__") and is_marked(args[0]):
            # Indices may be on the CPU, and so may what is copied into a slice.
            strays = [
                tensor for tensor in strays if tensor is args[-1] and args[2:] and [*tensors(args[1:2])]
            ]
        elif name.endswith("_") and not name.endswith("__") and host and host[0] is args[0]:
            strays = host
        if strays and name not in ("grad", "backward"):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device, found cuda:0 and cpu")
        with TensorFloat32() if may_round(name) else nullcontext():
            result = func(*args, **kwargs)
        if name == "grad":
            mark([part for part, source in zip(result, args[1], strict=False) if is_marked(source)])
            return result
        return mark(result, host)


@contextmanager
def simulated_cuda(kind="cuda"):
    """Within this, `kind` names the stand-in."""
    apply, forward = BackwardCFunction.apply, torch.autograd.Function.apply.__func__

    def remember_device(function, *args):
        result = forward(function, *args)
        for tensor in tensors([result]):
            if tensor.grad_fn is not None and is_marked(tensor):
                tensor.grad_fn.metadata["simulated"] = True
        return result

    def backward(node, *gradients):
        # Autograd leaves the mode, and makes gradients that have no mark.
        with Simulation(kind):
            return apply(node, *(mark(gradients) if node.metadata.get("simulated") else gradients))

    with (
        patch.object(torch.autograd.Function, "apply", classmethod(remember_device)),
        patch.object(BackwardCFunction, "apply", backward),
        patch(f"torch.{kind}.get_rng_state", lambda device: torch.get_rng_state()),
        patch(f"torch.{kind}.set_rng_state", lambda state, device: torch.set_rng_state(state)),
        patch("torch.cuda.is_initialized", lambda: kind == "cuda"),
        Simulation(kind),
    ):
        yield
