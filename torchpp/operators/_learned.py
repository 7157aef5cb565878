"""What the learned maps share: a context, a strong modulus and a linear part."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchpp.operators._base import AffineForm, Operator, is_built_in, is_monotone_by_construction, modulus_of
from torchpp.operators._fixed_weights import derived, in_solve
from torchpp.sets._checks import as_size, broadcast
from torchpp.sets._storage import Values

_COORDINATES_PER_POINT = 8
"""Up to this many for each point of the batch, forming the linear part costs two calls or less."""


def random_weight(rows: int, columns: int, like: Tensor, gain: float = 1.0) -> nn.Parameter:
    """A matrix that maps entries of size 1 to entries of about size `gain`."""
    return nn.Parameter(like.new_empty(rows, columns).normal_(std=gain / math.sqrt(columns)))


def _monotone_matrix(factor: Tensor, *rest: Any) -> Tensor:
    """LLᵀ + S − Sᵀ + modulus·I, from L, S if there is one, and the modulus."""
    *skew, modulus = rest
    matrix = (skew[0] - skew[0].T).addmm(factor, factor.T) if skew else factor @ factor.T
    return matrix.add(torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device), alpha=modulus)


class Bias(nn.Module):
    """b + Wc. A context enters only through these, so it cannot spoil monotonicity."""

    def __init__(self, size: int, context_size: int, like: Tensor) -> None:
        super().__init__()
        self.bias = nn.Parameter(like.new_empty(size).uniform_(-0.5, 0.5))
        self.weight = random_weight(size, context_size, like, 0.5) if context_size else None

    def forward(self, z: Tensor, context: Tensor | None) -> Tensor:
        if context is None or self.weight is None:
            return self.bias.to(z.dtype)
        return derived(id(self), nn.functional.linear, (context, self.weight, self.bias), z)


class Learned(Operator):
    """LLᵀz + modulus·z + b + Wc, plus what a subclass adds."""

    dimension: int
    modulus: float
    factor: nn.Parameter
    offset: Bias

    def __init__(self, dimension: int, context_size: int, modulus: float, device: Any, dtype: Any) -> None:
        super().__init__()
        self.dimension = as_size(dimension, f"{self._name}: dimension")
        self.context_size = 0 if context_size == 0 else as_size(context_size, f"{self._name}: context_size")
        if isinstance(modulus, bool) or not isinstance(modulus, Real) or not 0 <= float(modulus) < math.inf:
            raise ValueError(f"{self._name}: modulus must be a finite number ≥ 0, not {modulus!r}.")
        if not (dtype is None or (isinstance(dtype, torch.dtype) and dtype.is_floating_point)):
            raise TypeError(f"{self._name}: dtype must be a floating-point dtype, not {dtype!r}.")
        self.modulus = float(modulus)
        # A random square factor would be close to singular, and the first solves slow.
        self.factor = nn.Parameter(0.5 * torch.eye(self.dimension, device=device, dtype=dtype))
        self.offset = Bias(self.dimension, self.context_size, self.factor)

    def forward(self, z: Tensor, context: Tensor | None = None) -> Tensor:
        """The map at `z`, of shape `(..., dimension)`, for `context`, of shape `(..., context_size)`."""
        self._check_inputs(z, context)
        linear = self._linear(z) + self.offset(z, context)
        return linear if (rest := self._rest(z, context)) is None else linear + rest

    def _linear(self, z: Tensor) -> Tensor:
        # One matrix is worth forming only for the many calls of a solve.
        if in_solve() and self.dimension <= max(64, _COORDINATES_PER_POINT * z.numel() // self.dimension):
            return z @ self._matrix(z).T
        factor, *skew = (weight.to(z.dtype) for weight in self._linear_weights())
        linear = (z @ factor) @ factor.T
        if self.modulus:
            linear = linear.add(z, alpha=self.modulus)
        return linear + (z @ skew[0].T - z @ skew[0]) if skew else linear

    def _linear_weights(self) -> list[Tensor]:
        """L, and S if the map has a part S − Sᵀ."""
        return [self.factor]

    def _matrix(self, like: Tensor) -> Tensor:
        return derived(id(self), _monotone_matrix, self._linear_weights(), like, self.modulus)

    def given(self, context: Values) -> Operator:
        """This map with `context` fixed: one problem for each context. The weights are shared."""
        return _Given(self, context)

    def extra_repr(self) -> str:
        return f"dimension={self.dimension}, context_size={self.context_size}, modulus={self.modulus}"

    def _modulus(self) -> float:
        return self.modulus

    def _is_monotone_by_construction(self, rank: int) -> bool:
        return not any(part._forward_hooks or part._forward_pre_hooks for part in self.modules())

    def _affine(self, like: Tensor, context: Tensor | None = None) -> AffineForm | None:
        self._check_inputs(like, context)
        hooked = self.offset._forward_hooks or self.offset._forward_pre_hooks
        if hooked or type(self)._rest is not Learned._rest:
            return None
        return AffineForm(self._matrix(like), self.offset(like, context))

    def _rest(self, z: Tensor, context: Tensor | None) -> Tensor | None:
        """The nonlinear part."""
        return None

    def _widths(self, hidden: Sequence[int]) -> list[int]:
        if not isinstance(hidden, Sequence) or not hidden:
            raise ValueError(f"{self._name}: hidden must list the widths, as in (64, 64), not {hidden!r}.")
        return [as_size(width, f"{self._name}: each width in hidden") for width in hidden]

    def _check_inputs(self, z: Tensor, context: Tensor | None) -> None:
        self._check_point(z)
        if context is not None:
            self._check_context(context)
            broadcast(f"{self._name}: the batch shapes", {"z": z.shape[:-1], "context": context.shape[:-1]})
        elif self.context_size:
            raise ValueError(f"{self._name} needs a context. To solve, pass operator.given(context) as F.")

    def _check_context(self, context: Tensor) -> None:
        if not self.context_size:
            raise ValueError(f"{self._name} takes no context. Build it with context_size.")
        if not isinstance(context, Tensor):
            raise TypeError(f"{self._name}: context must be a tensor, not {type(context).__name__}.")
        if context.shape[-1:] != (self.context_size,):
            wanted = f"(..., {self.context_size})"
            raise ValueError(f"{self._name}: context must have shape {wanted}, not {tuple(context.shape)}.")


class _Given(Operator):
    _name = "given"

    def __init__(self, operator: Learned, context: Values) -> None:
        super().__init__()
        self.operator = operator
        self.dimension = operator.dimension
        stored = self._store("context", context)
        operator._check_context(stored)
        self._add_batch("context", stored.shape[:-1])

    def forward(self, z: Tensor) -> Tensor:
        self._check_point(z)
        return self.operator(z, self._read("context", z))

    def _modulus(self) -> float | Tensor:
        return modulus_of(self.operator)

    def _is_monotone_by_construction(self, rank: int) -> bool:
        return is_monotone_by_construction(self.operator, rank)

    def _affine(self, like: Tensor) -> AffineForm | None:
        return (
            self.operator._affine(like, self._read("context", like)) if is_built_in(self.operator) else None
        )
