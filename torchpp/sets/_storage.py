"""How a set or term keeps its parameters."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchpp._batch import widest_dtype
from torchpp.sets._checks import as_real_tensor, broadcast, finite_cells, from_scipy, refuse

Values = Tensor | ArrayLike
_LARGEST = sys.float_info.max


class Storage(nn.Module):
    """A module whose parameters are given as tensors or as literals.

    A literal is anything but a floating-point tensor. It stays in float64 whatever `.to()` asks, and takes
    the dtype and device of the point when it is read.
    """

    _ranges: tuple[tuple[str, bool, bool], ...] = ()

    def __init__(self) -> None:
        super().__init__()
        self._literals: set[str] = set()
        self._batch_shapes: dict[str, Sequence[int]] = {}

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions of the parameters, broadcast together."""
        return broadcast(f"{self._name}: the batch shapes", self._batch_shapes)

    def _store(self, name: str, value: Values, *, infinite: bool = False, negative: bool = True) -> Tensor:
        """The flags say which entries are allowed."""
        tensor = as_real_tensor(value, f"{self._name}: {name}")
        if tensor is not value:
            self._literals.add(name)
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            # The copy keeps load_state_dict from writing to the caller's tensor. One that is being trained
            # is shared instead, so that its updates are seen.
            self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())
        self._ranges += ((name, infinite, negative),)
        return self._checked(name, infinite, negative)

    def _store_sparse(self, name: str, value: Any) -> Tensor:
        """A matrix from SciPy is a literal."""
        what = f"{self._name}: {name}"
        if value.ndim != 2 or (isinstance(value, Tensor) and value.dense_dim()):
            raise ValueError(f"{what} is sparse, so it must have shape (m, n), not {tuple(value.shape)}.")
        cells = finite_cells(value if isinstance(value, Tensor) else from_scipy(value), what)
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            self._literals.add(name)
            self.register_buffer(name, cells.double())
        elif isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value if value.requires_grad else cells.clone())
        self._ranges += ((name, False, True),)
        return getattr(self, name)

    def _checked(self, name: str, infinite: bool, negative: bool) -> Tensor:
        tensor, what = getattr(self, name), f"{self._name}: {name}"
        if tensor.layout != torch.strided:
            return finite_cells(tensor, what)
        # A product may hold thousands of single numbers, and checks them at every solve.
        if tensor.ndim == 0 and tensor.is_cpu and 0 <= tensor.item() <= (math.inf if infinite else _LARGEST):
            return tensor
        if negative and not tensor.is_meta and tensor.detach().sum().isfinite():
            return tensor
        refuse(tensor.isnan(), f"{what} is NaN")
        if not infinite:
            refuse(tensor.isinf(), f"{what} is infinite")
        if not negative:
            refuse(tensor < 0, f"{what} is negative")
        return tensor

    def _store_nonnegative_scalar(self, name: str, value: Values) -> Tensor:
        """Store one number for each batch element."""
        tensor = self._store(name, value, negative=False)
        self._add_batch(name, tensor.shape)
        return tensor

    def _add_batch(self, name: str, shape: Sequence[int]) -> None:
        self._batch_shapes[name] = tuple(shape)
        broadcast(f"{self._name}: the batch shapes", self._batch_shapes)

    def _read(self, name: str, like: Tensor) -> Tensor:
        tensor: Tensor = getattr(self, name)
        if name in self._literals or tensor.ndim == 0:
            return tensor.to(like.device, like.dtype, non_blocking=like.is_cuda)
        return tensor.to(like.dtype)

    def _given_tensors(self) -> Iterator[Tensor]:
        """The tensors that fix a problem's dtype and device. Python numbers fix neither."""
        for module in self.modules():
            literals = module._literals if isinstance(module, Storage) else ()
            own = chain(module.named_parameters(recurse=False), module.named_buffers(recurse=False))
            yield from (tensor for name, tensor in own if name not in literals and tensor.is_floating_point())

    def _apply(self, fn: Callable[[Tensor], Any], recurse: bool = True) -> Self:
        literals = [getattr(self, name) for name in self._literals]

        def convert(tensor: Tensor) -> Tensor:
            if not any(tensor is literal for literal in literals):
                return fn(tensor)
            device = fn(torch.empty(0, dtype=torch.float32, device=tensor.device)).device
            return tensor.to(device) if widest_dtype(device) == torch.float64 else tensor

        return super()._apply(convert, recurse)
