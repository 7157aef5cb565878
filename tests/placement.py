"""Put the data of a test on another device, with no change to the test.

`torch.set_default_device` would not do. It also moves the tensors that torchpp makes, which hides one that is
made without a device, and it leaves constants and games built from arrays on the CPU.
"""

import copy
import sys
from contextlib import contextmanager

import pytest
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors

import torchpp
from torchpp._problems.general import game, inclusion
from torchpp._problems.matrix import game as matrix_game

RANDOM = {torch.rand, torch.randn, torch.randint, torch.randperm}
PLACED = {Tensor.numpy, Tensor.__array__, *_device_constructors()}
CHOOSERS = [(inclusion, "solving_model"), (game, "solving_model"), (matrix_game.MatrixFreeGame, "_model")]


def called_by_torchpp():
    """Whether the nearest caller that is the project's own code is the package, not a test."""
    frame = sys._getframe(2)
    while frame:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in ("torchpp", "tests", "experiments") and frame.f_code.co_name != "__torch_function__":
            return package == "torchpp"
        frame = frame.f_back
    return False


class Placement(TorchFunctionMode):
    """A test's tensors are made on the device, and NumPy can read them. torchpp gets neither favour."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func not in PLACED or torch.compiler.is_compiling():
            return func(*args, **kwargs)
        if func in (Tensor.numpy, Tensor.__array__) and not called_by_torchpp():
            return func(args[0].cpu(), *args[1:], **kwargs)
        if func not in _device_constructors() or kwargs.get("device") is not None:
            return func(*args, **kwargs)
        # A learned operator passes on its caller's device=None.
        if "device" not in kwargs and called_by_torchpp():
            return func(*args, **kwargs)
        if func in RANDOM:  # Drawn on the CPU, so that every device gets the same problem.
            drawn = func(*args, **kwargs)
            return drawn.detach().to(self.device).requires_grad_(drawn.requires_grad)
        return func(*args, **kwargs | {"device": self.device})


def moved(value, device):
    """A copy on the device, or `value` itself if it holds no CPU tensor."""
    if isinstance(value, Tensor) and value.is_cpu:
        return value.detach().to(device).requires_grad_(value.requires_grad)
    if isinstance(value, nn.Module) and any(
        tensor.is_cpu for tensor in (*value.parameters(), *value.buffers())
    ):
        return copy.deepcopy(value).to(device)
    if type(value) in (list, tuple, dict):
        old = list(value.values() if isinstance(value, dict) else value)
        new = [moved(entry, device) for entry in old]
        if any(a is not b for a, b in zip(old, new, strict=True)):
            return dict(zip(value, new, strict=True)) if isinstance(value, dict) else type(value)(new)
    return value


def moving(build, device):
    def __init__(self, *args, **kwargs):
        build(self, *args, **kwargs)
        if not self.payoffs.is_meta:
            self.to(device)

    return __init__


def answering_on(function, device):
    return lambda *args: moved(function(*args), device)


@contextmanager
def placed_on(device, test):
    """Moves the test's parameters, its module's constants, and the problems and tensors that it makes."""
    with pytest.MonkeyPatch.context() as patch:
        for names in (vars(test.module), test.callspec.params):
            for name, value in list(names.items()):
                if not name.startswith("__"):
                    patch.setitem(names, name, moved(value, device))
        for kind in (torchpp.MatrixGame, torchpp.TreeGame):
            patch.setattr(kind, "__init__", moving(kind.__init__, device))
        # A problem that holds no tensor, and is given none as an anchor, would be solved on the CPU.
        for owner, name in CHOOSERS:
            patch.setattr(owner, name, answering_on(getattr(owner, name), device))
        with Placement(device):
            yield
