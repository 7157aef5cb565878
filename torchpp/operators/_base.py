"""Operators, and the arithmetic that keeps them monotone."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpp.sets._base import ProximalTerm
from torchpp.sets._checks import broadcast, check_output
from torchpp.sets._storage import Storage, Values

Map = Callable[[Tensor], Tensor]


class AffineForm(NamedTuple):
    """z ↦ z @ matrix.T + offset. The matrix is `(d, d)`, and the offset broadcasts against the points."""

    matrix: Tensor
    offset: Tensor


class Operator(Storage):
    """A module `(..., d) -> (..., d)` that can be added to another map or a vector, and scaled.

    To define one, override `forward`, and set `dimension` if it is known.

    Example:
        ```python
        import torch, torchpp


        class Cube(torchpp.operators.Operator):
            dimension = 2

            def forward(self, z):
                return z**3


        print(torchpp.solve(torchpp.Inclusion(2 * Cube() - [2.0, 16.0])).point)  # (1, 2)
        ```
    """

    dimension: int | None = None
    """The length d of a point; None for an operator that does not tell it."""

    # Makes NumPy leave `array + operator` to the methods below.
    __array_ufunc__ = None

    def __add__(self, other: Map | Values) -> "Operator":
        return _Sum(self, as_operator(other) if callable(other) else Constant(other))

    def __radd__(self, other: Map | Values) -> "Operator":
        return self + other

    def __sub__(self, other: Values) -> "Operator":
        if callable(other):
            raise TypeError("Only a vector can be subtracted: a difference of maps need not be monotone.")
        return _Sum(self, Constant(other, negate=True))

    def __mul__(self, factor: Values) -> "Operator":
        if callable(factor):
            raise TypeError("An operator can be multiplied only by a number, or one for each batch element.")
        return _Scaled(self, factor)

    def __rmul__(self, factor: Values) -> "Operator":
        return self * factor

    def _modulus(self) -> float | Tensor:
        """A μ with ⟨F(a) − F(b), a − b⟩ ≥ μ‖a − b‖² that is proved, not estimated; −∞ if none is known.

        A tensor broadcasts against the batch. Ask for a part's with `modulus_of`.
        """
        return -math.inf

    def _is_monotone_by_construction(self, rank: int) -> bool:
        return False

    def _affine(self, like: Tensor) -> "AffineForm | None":
        """The map as one dense matrix for the whole batch and an offset, if it has that form."""
        return None

    def _store(self, name: str, value: Values, **allowed: bool) -> Tensor:
        # A copy made in inference mode would bar autograd, and with it the solver's Newton steps.
        with torch.inference_mode(False):
            return super()._store(name, value, **allowed)

    def _given_tensors(self) -> Iterator[Tensor]:
        # The first one fixes the dtype: weights go before data, and a lone number goes last.
        tensors = super()._given_tensors()
        return iter(
            sorted(tensors, key=lambda tensor: (tensor.ndim == 0, not isinstance(tensor, nn.Parameter)))
        )

    def _check_point(self, z: Tensor) -> None:
        if not (isinstance(z, Tensor) and z.is_floating_point()):
            given = z.dtype if isinstance(z, Tensor) else type(z).__name__
            raise TypeError(f"{self._name}: z must be a floating-point tensor, not {given}.")
        if z.ndim == 0 or self.dimension not in (None, z.shape[-1]):
            raise ValueError(
                f"{self._name}: z must have shape (..., {self.dimension or 'd'}), not {tuple(z.shape)}."
            )

    def _on_batch(self, z: Tensor) -> Tensor:
        """`z`, checked and expanded over the operator's own batch."""
        self._check_point(z)
        if not (own := self.batch_shape):
            return z
        batch = broadcast(f"{self._name}: the batch shapes", {"z": z.shape[:-1], "operator": own})
        return z.expand(*batch, -1)

    @property
    def _leading_shape(self) -> tuple[int, ...]:
        """The batch, as it broadcasts against all dimensions of a point but the last."""
        return self.batch_shape

    def _include(self, name: str, part: "Operator") -> None:
        """Take on the dimension and the batch of a part."""
        if len({self.dimension, part.dimension} - {None}) > 1:
            raise ValueError(f"{self._name}: the dimensions differ: {self.dimension} and {part.dimension}.")
        self.dimension = self.dimension or part.dimension
        self._add_batch(name, part._leading_shape)


def as_operator(F: Map) -> Operator:
    if isinstance(F, ProximalTerm):
        raise TypeError(f"{type(F).__name__} is a set or a proximal term. Pass it as B, not as a part of F.")
    return F if isinstance(F, Operator) else _Function(F)


def is_built_in(F: object) -> bool:
    """Whether a call runs just our code. A subclass or a hook may compute anything."""
    return (
        isinstance(F, Operator)
        and type(F).__module__.startswith("torchpp.")
        and not (F._forward_hooks or F._forward_pre_hooks or "forward" in vars(F))
    )


def modulus_of(F: object) -> float | Tensor:
    """`Operator._modulus`, for any F. None stands for zero."""
    if F is None:
        return 0.0
    return F._modulus() if isinstance(F, Operator) and is_built_in(F) else -math.inf


def is_monotone_by_construction(F: object, rank: int = 1) -> bool:
    """Whether F is a sum of our learned maps and vectors, on a variable of `rank` dimensions.

    It then runs no code of the user's, and keeps the batch's elements apart.
    """
    return isinstance(F, Operator) and is_built_in(F) and F._is_monotone_by_construction(rank)


def affine_form(F: object, like: Tensor) -> AffineForm | None:
    """`Operator._affine`, for any F, in the dtype of the points `like`."""
    return F._affine(like) if isinstance(F, Operator) and is_built_in(F) else None


def summed_form(left: object, right: object, like: Tensor) -> AffineForm | None:
    if (first := affine_form(left, like)) is None or (second := affine_form(right, like)) is None:
        return None
    return AffineForm(first.matrix + second.matrix, first.offset + second.offset)


class _Function(Operator):
    def __init__(self, function: Map) -> None:
        super().__init__()
        self.function = function

    def forward(self, z: Tensor) -> Tensor:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        # A copy, since the function may work in place.
        return check_output(self.function(z.clone()), z, f"The map {name}")


class Constant(Operator):
    """z ↦ offset, where a single number stands for that number in each coordinate."""

    def __init__(self, offset: Values, *, negate: bool = False) -> None:
        super().__init__()
        shape = self._store("offset", offset).shape
        self.negate = negate
        self.dimension = shape[-1] if shape else None
        self._add_batch("offset", shape[:-1])

    def forward(self, z: Tensor) -> Tensor:
        offset = self._read("offset", z)
        return (-offset if self.negate else offset).expand_as(z)

    def _modulus(self) -> float:
        return 0.0

    def _affine(self, like: Tensor) -> AffineForm:
        return AffineForm(like.new_zeros(()).expand(like.shape[-1], like.shape[-1]), self.forward(like))


class _Sum(Operator):
    _name = "Sum"

    def __init__(self, left: Operator, right: Operator) -> None:
        super().__init__()
        self.left, self.right = left, right
        self._include("left", left)
        self._include("right", right)

    def forward(self, z: Tensor) -> Tensor:
        z = self._on_batch(z)
        return self.left(z) + self.right(z)

    def _modulus(self) -> float | Tensor:
        return modulus_of(self.left) + modulus_of(self.right)

    def _is_monotone_by_construction(self, rank: int) -> bool:
        parts = [
            part for part in (self.left, self.right) if not (type(part) is Constant and is_built_in(part))
        ]
        return all(is_monotone_by_construction(part, rank) for part in parts)

    def _affine(self, like: Tensor) -> AffineForm | None:
        return summed_form(self.left, self.right, like)


class _Scaled(Operator):
    _name = "Scaling"
    factor: Tensor

    def __init__(self, operator: Operator, factor: Values) -> None:
        super().__init__()
        self.operator = operator
        self._store_nonnegative_scalar("factor", factor)
        self._include("operator", operator)

    def forward(self, z: Tensor) -> Tensor:
        z = self._on_batch(z)
        return torch.mul(self._read("factor", z).unsqueeze(-1), self.operator(z))

    def _modulus(self) -> float | Tensor:
        inner = modulus_of(self.operator)
        factor = self._read("factor", inner) if isinstance(inner, Tensor) else self.factor
        # Training may have made the factor negative.
        return (factor.detach() * inner).where(factor > 0, -math.inf)

    def _affine(self, like: Tensor) -> AffineForm | None:
        if self.factor.ndim or (inner := affine_form(self.operator, like)) is None:
            return None
        factor = self._read("factor", like)
        return AffineForm(factor * inner.matrix, factor * inner.offset)
