"""Jacobians of a function on a batch, by autograd."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchpp.operators._autograd import _record

MIXES_BATCH = (
    "F mixes what it was told is a batch, whose elements must be independent. Only the last dimension is the "
    "variable, unless you pass the variable's shape to Inclusion, as in shape=(C, H, W)"
)


@dataclass
class CallCounter:
    """Shared by a task and its subsets."""

    count: int = 0
    recent: deque[tuple[Tensor, Tensor]] = field(default_factory=lambda: deque(maxlen=8))
    """The last pairs (z, F(z)) of an operator that is monotone only on the user's word."""
    mixes_batch: bool = False
    """Whether the calls have shown one element's value to depend on another element."""


class NotDifferentiableError(Exception):
    """Autograd cannot give what was asked."""


class Tape:
    """A function's value at a point, and its graph. Each backward pass adds one to `calls`."""

    def __init__(self, function: Callable[[Tensor], Tensor], z: Tensor, calls: CallCounter) -> None:
        self._calls = calls
        self._input = z.detach().requires_grad_()
        try:
            with torch.enable_grad():
                self._output = _record(lambda point, _: function(point), self._input, True)
        except RuntimeError:
            # NumPy refuses a tensor with a graph. Any other error comes again from this call.
            self._output = function(z)
        self.value = self._output.detach()

    def followed_by(self, function: Callable[[Tensor, Tensor], Tensor]) -> "Tape":
        """That of z ↦ function(z, this function's value), with no further call of this one."""
        tape = Tape.__new__(Tape)
        tape._calls, tape._input = CallCounter(), self._input
        with torch.enable_grad():
            tape._output = function(self._input, self._output)
        tape.value = tape._output.detach()
        return tape

    @property
    def point(self) -> Tensor:
        return self._input.detach()

    def transposed_times(self, vector: Tensor) -> Tensor:
        self._calls.count += 1
        return _backward(self._output, self._input, vector).nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor]:
        """c and Jᵀc, which is linear in c: its own backward pass multiplies by J."""
        cotangent = torch.zeros_like(self.value, requires_grad=True)
        self._calls.count += 1
        with torch.enable_grad():
            return cotangent, _backward(self._output, self._input, cotangent, create_graph=True)

    @property
    def has_multiplied(self) -> bool:
        """The first product with J costs one more call than the later ones."""
        return "_transposed" in vars(self)

    def times(self, vector: Tensor) -> Tensor:
        """J·vector. An infinite slope, as of a root at zero, is taken as none."""
        cotangent, product = self._transposed
        self._calls.count += 1
        return _backward(product, cotangent, vector).nan_to_num(0.0, 0.0, 0.0)

    def matrix(self, rows_at_once: int) -> Tensor:
        """J, of shape `(batch, d, d)`."""
        batch, dimension = self.value.shape
        units = torch.eye(dimension, dtype=self.value.dtype, device=self.value.device)
        units = units.unsqueeze(1).expand(-1, batch, -1)
        try:
            blocks = units.split(rows_at_once)
            rows = torch.cat([_backward(self._output, self._input, b, is_grads_batched=True) for b in blocks])
        except NotDifferentiableError:
            rows = torch.stack([_backward(self._output, self._input, unit) for unit in units])
        self._calls.count += dimension
        return rows.transpose(0, 1).nan_to_num(0.0, 0.0, 0.0)


def _backward(
    output: Tensor,
    leaf: Tensor,
    cotangent: Tensor,
    *,
    create_graph: bool = False,
    is_grads_batched: bool = False,
) -> Tensor:
    try:
        return torch.autograd.grad(
            output,
            leaf,
            cotangent,
            retain_graph=True,
            create_graph=create_graph,
            is_grads_batched=is_grads_batched,
        )[0]
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        raise NotDifferentiableError from error
