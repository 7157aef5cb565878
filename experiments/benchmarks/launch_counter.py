"""Count what a GPU would see of a solve, without one: PyTorch calls, and the host's waits for the device."""

import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.simulated_cuda import is_marked, simulated_cuda, tensors

# These read a value, an error code or the size of their result from the device.
SYNCS = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive", "repeat_interleave", "_to_sparse"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq", "_coalesce"),
}
# CUDA factors one matrix of the batch at a time, if it has more rows or columns than this.
LOOPS = {"linalg_qr": 0, "geqrf": 0, "_linalg_svd": 32, "linalg_pinv": 32}
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


@dataclass
class Counts:
    """Each counter is by the file, line and function of torchpp that made the call."""

    calls_at: Counter[str] = field(default_factory=Counter)
    """Calls that are not views. Most are one launch, and none that computes is fewer."""
    syncs_at: Counter[str] = field(default_factory=Counter)
    loops_at: Counter[str] = field(default_factory=Counter)
    """Matrices in batched factorisations that CUDA runs as a loop."""

    @property
    def calls(self) -> int:
        return self.calls_at.total()

    @property
    def syncs(self) -> int:
        return self.syncs_at.total()


def _place() -> str:
    frame = sys._getframe(2)
    while frame:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("torchpp.") and module != "torchpp._batch":
            return f"{module.removeprefix('torchpp.')}:{frame.f_lineno} {frame.f_code.co_name}"
        frame = frame.f_back
    return "outside torchpp"


class _Calls(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        # Inference mode hands over `matmul`, `to` or `item` whole, where autograd would take them apart.
        if func.namespace == "aten" and func.has_kernel_for_dispatch_key(_COMPOSITE):
            with self:
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        if not (func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags):
            self.counts.calls_at[_place()] += 1
        masks = name in ("index", "index_put", "index_put_") and any(
            index.dtype == torch.bool for index in tensors(args[1])
        )
        if name in SYNCS or masks:
            self.counts.syncs_at[_place()] += 1
        if name in LOOPS and is_marked(matrix := args[0]) and max(matrix.shape[-2:]) > LOOPS[name]:
            batch = matrix.shape[:-2].numel()
            self.counts.loops_at += Counter({_place(): batch if batch > 1 else 0})
        return func(*args, **kwargs)


class _Transfers(TorchFunctionMode):
    """A blocking copy between host and device is a sync, whichever way it goes."""

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if func.__name__ in ("tolist", "numpy", "cpu", "cuda", "to", "tensor", "as_tensor", "new_tensor"):
            source = args[1] if func.__name__ == "new_tensor" else args[0]
            before, after = (isinstance(each, Tensor) and is_marked(each) for each in (source, result))
            if before != after and not kwargs.get("non_blocking"):
                self.counts.syncs_at[_place()] += 1
        return result


def count(prepare: Callable[[str], Callable[[], object]]) -> Counts:
    """`prepare(device)` puts a problem on the device, and returns the call to count.

    The device is the simulated one, so the solver takes none of its shortcuts for the CPU.
    """
    counts = Counts()
    with simulated_cuda():
        run = prepare("cuda")
        with _Transfers(counts), _Calls(counts):
            run()
    return counts
