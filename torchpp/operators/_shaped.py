"""Learned maps whose point and context may have several dimensions."""

import math
from numbers import Real

import torch
from torch import Tensor

from torchpp.operators._base import Operator, is_monotone_by_construction, modulus_of
from torchpp.sets._checks import broadcast
from torchpp.sets._storage import Values

Sizes = tuple[int | None, ...]
"""The last dimensions of a tensor. None stands for any size."""


class ShapedLearned(Operator):
    """`(*batch, *sizes) -> (*batch, *sizes)`, for a context `(*batch, *context_sizes)`."""

    modulus: float
    _context_option: str
    """The argument that gives the map a context."""

    def __init__(self, sizes: Sizes, context_sizes: Sizes | None, modulus: float) -> None:
        super().__init__()
        self._sizes, self._context_sizes = sizes, context_sizes
        self.dimension = sizes[0] if len(sizes) == 1 else None
        if isinstance(modulus, bool) or not isinstance(modulus, Real) or not 0 <= float(modulus) < math.inf:
            raise ValueError(f"{self._name}: modulus must be a finite number ≥ 0, not {modulus!r}.")
        self.modulus = float(modulus)

    def given(self, context: Values) -> Operator:
        """This map with `context` fixed: one problem for each context. The weights are shared."""
        return _ShapedGiven(self, context)

    def _modulus(self) -> float:
        return self.modulus

    def _batch_of(self, z: Tensor, context: Tensor | None) -> torch.Size:
        """The common batch shape of the inputs, which are checked."""
        self._check_point(z)
        batch = self._leading("z", z, self._sizes)
        if context is not None:
            own = self._context_batch(context)
            return broadcast(f"{self._name}: the batch shapes", {"z": batch, "context": own})
        if self._context_sizes is not None:
            raise ValueError(f"{self._name} needs a context. To solve, pass operator.given(context) as F.")
        return batch

    def _context_batch(self, context: Tensor) -> torch.Size:
        if self._context_sizes is None:
            raise ValueError(f"{self._name} takes no context. Build it with {self._context_option}.")
        if not isinstance(context, Tensor):
            raise TypeError(f"{self._name}: context must be a tensor, not {type(context).__name__}.")
        return self._leading("context", context, self._context_sizes)

    def _leading(self, name: str, tensor: Tensor, sizes: Sizes) -> torch.Size:
        split = tensor.ndim - len(sizes)
        if split < 0 or any(a not in (None, b) for a, b in zip(sizes, tensor.shape[split:], strict=True)):
            wanted = ", ".join(["...", *("any" if size is None else str(size) for size in sizes)])
            advice = " To solve, pass shape= to Inclusion." if name == "z" and len(sizes) > 1 else ""
            raise ValueError(
                f"{self._name}: {name} must have shape ({wanted}), not {tuple(tensor.shape)}.{advice}"
            )
        return tensor.shape[:split]


class _ShapedGiven(Operator):
    _name = "given"

    def __init__(self, operator: ShapedLearned, context: Values) -> None:
        super().__init__()
        self.operator = operator
        self.dimension = operator.dimension
        self._add_batch("context", operator._context_batch(self._store("context", context)))

    @property
    def _leading_shape(self) -> tuple[int, ...]:
        return (*self.batch_shape, *[1] * (len(self.operator._sizes) - 1))

    def forward(self, z: Tensor) -> Tensor:
        self._check_point(z)
        return self.operator(z, self._read("context", z))

    def _modulus(self) -> float | Tensor:
        return modulus_of(self.operator)

    def _is_monotone_by_construction(self, rank: int) -> bool:
        return is_monotone_by_construction(self.operator, rank)
