"""When the kernel may read a tensor's memory."""

import torch
from torch import Tensor, nn

from torchpp import _kernel

_MOST_SCANNED = 2**13
"""Beyond this many entries, the fixed cost of a PyTorch call no longer matters."""


def is_available() -> bool:
    """A tracer or a mode may stand in for tensors or for a device, and would not see what the kernel does."""
    return _kernel.enabled and not (
        torch.compiler.is_compiling()
        or torch._C._is_torch_function_mode_enabled()
        or torch._C._len_torch_dispatch_stack()
    )


def is_ordinary(tensor: Tensor) -> bool:
    """Whether it is on the CPU, and no subclass or transform has its own view of the values."""
    return (
        type(tensor) in (Tensor, nn.Parameter)
        and tensor.is_cpu
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    )


def is_packed(tensor: Tensor) -> bool:
    """Of an ordinary, dense tensor. A lazy negation or a lazy zero has other numbers in memory, or none."""
    return tensor.is_contiguous() and not tensor.is_neg() and tensor.data_ptr() != 0


def is_surely_finite(tensor: Tensor) -> bool:
    """A quick test of a small dense tensor. False tells nothing."""
    single = tensor.dtype == torch.float32
    readable = is_available() and is_ordinary(tensor) and (single or tensor.dtype == torch.float64)
    return (
        readable
        and (count := tensor.numel()) <= _MOST_SCANNED
        and is_packed(tensor)
        and _kernel._dense.all_finite(tensor.data_ptr(), count, single)
    )
