"""TF32 on a CPU: products round their float32 operands to 10 bits where CUDA's settings would allow it."""

from functools import cache

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# The positions of the operands that are multiplied.
PRODUCTS = {
    "mm": ("matmul", (0, 1)),
    "bmm": ("matmul", (0, 1)),
    "addmm": ("matmul", (1, 2)),
    "baddbmm": ("matmul", (1, 2)),
    "baddbmm_": ("matmul", (1, 2)),
    "convolution": ("conv", (0, 1)),
    "convolution_backward": ("conv", (0, 1, 2)),
}
CALLERS = ("conv", "mm", "matmul", "linear", "einsum", "grad", "backward")
"""Parts of the names of the functions that may reach one of those."""


def allows_tf32(operation):
    if hasattr(torch.backends, "fp32_precision"):
        return torch._C._get_fp32_precision_getter("cuda", operation) == "tf32"
    return torch.backends.cudnn.allow_tf32 if operation == "conv" else torch.backends.cuda.matmul.allow_tf32


@cache
def may_multiply(name):
    return any(part in name for part in CALLERS)


def may_round(name):
    kinds = ["conv"] if "conv" in name else ["conv", "matmul"] if name in ("grad", "backward") else ["matmul"]
    return may_multiply(name) and any(map(allows_tf32, kinds))


def rounded(tensor):
    if tensor.dtype != torch.float32 or tensor.layout != torch.strided or tensor.is_meta:
        return tensor
    return ((tensor.view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


class TensorFloat32(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        operation, operands = PRODUCTS.get(func.overloadpacket.__name__, (None, ()))
        if operands and allows_tf32(operation):
            args = [rounded(each) if index in operands else each for index, each in enumerate(args)]
        return func(*args, **(kwargs or {}))
