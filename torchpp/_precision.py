"""Full float32 for the length of a block: no autocast, and no TF32 or bfloat16 inside products.

TF32 keeps 10 bits, which makes a smooth F look discontinuous. It is on by default for cuDNN's convolutions.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch

_REDUCED = ("tf32", "bf16")
_OPERATIONS = ("matmul", "conv", "rnn")


class _Holders:
    """The settings are global, so the first thread in changes them and the last out restores them."""

    def __init__(self) -> None:
        self._lock, self._count, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._count:
                with ExitStack() as undo:
                    by_operation = hasattr(torch._C, "_get_fp32_precision_getter")
                    (_raise_by_operation if by_operation else _raise_by_flags)(undo.callback)
                    self._undo = undo.pop_all()
            self._count += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._count -= 1
            if not self._count:
                self._undo.close()


_HOLDERS = _Holders()


@contextmanager
def full_precision() -> Iterator[None]:
    with ExitStack() as stack:
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        stack.enter_context(_HOLDERS)
        yield


def _raise_by_flags(on_exit: Callable[..., object]) -> None:
    """Before torch 2.9."""
    _raise_matmul(on_exit)
    if torch.cuda.is_initialized() and torch._C._get_cudnn_allow_tf32():
        on_exit(torch._C._set_cudnn_allow_tf32, True)
        torch._C._set_cudnn_allow_tf32(False)


def _raise_matmul(on_exit: Callable[..., object]) -> None:
    if (level := torch.get_float32_matmul_precision()) != "highest":
        on_exit(torch.set_float32_matmul_precision, level)
        torch.set_float32_matmul_precision("highest")


def _raise_by_operation(on_exit: Callable[..., object]) -> None:
    """`fp32_precision` is a tree, in which a setting of "none" reads as its parent's."""
    read, write = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
    backends = ["mkldnn", *["cuda"] * torch.cuda.is_initialized()]
    if not any(read(backend, operation) in _REDUCED for backend in backends for operation in _OPERATIONS):
        return

    def change(backend: str, operation: str, value: str) -> None:
        on_exit(write, backend, operation, read(backend, operation))
        write(backend, operation, value)

    # With its parents cleared, a setting shows its own value, and so can be put back exactly.
    change("generic", "all", "none")
    for backend in ("mkldnn", "cuda"):
        change(backend, "all", "none")
        change(backend, "matmul", "none")
    # Torch raises where it finds this older setting at odds with the tree.
    _raise_matmul(on_exit)
    for backend in backends:
        write(backend, "all", "ieee")
        for operation in ("conv", "rnn"):
            # cuDNN's default cannot be written back, but it follows its parent.
            if read(backend, operation) in _REDUCED:
                change(backend, operation, "ieee")
