"""An operator and a set on shaped variables, as the solver needs them: on the flat point."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchpp._copies import altered
from torchpp._problems.inputs import joined
from torchpp._problems.variables import Variables
from torchpp.operators._base import (
    Operator,
    _Scaled,
    _Sum,
    is_built_in,
    is_monotone_by_construction,
    modulus_of,
)
from torchpp.operators._gradient import Gradient
from torchpp.sets._base import ConvexSet, ProximalTerm
from torchpp.sets._box import Box
from torchpp.sets._intersection import Intersection
from torchpp.sets._product import Product
from torchpp.terms._calculus import SeparableSum, Wrapper


def flat_operator(F: Callable[[Any], Any], variables: Variables) -> Callable[[Tensor], Tensor]:
    """F itself on vectors, so that the methods still see its structure."""
    if variables.keys is None and len(variables.shapes[0]) == 1:
        return F
    if not (isinstance(F, Operator) and is_built_in(F) and any(type(m) is Gradient for m in F.modules())):
        return _Flattened(F, variables)
    # A potential gives one number for all of the variables, so it is the potential that must be flattened.
    match F:
        case Gradient():
            return Gradient(_OfFlatPoint(F.f, variables))
        case _Sum():
            return _Sum(*(flat_operator(part, variables) for part in (F.left, F.right)))  # type: ignore[arg-type]
        case _Scaled() if not F.factor.ndim:
            inner: Any = flat_operator(F.operator, variables)
            return altered(F, operator=inner, dimension=None, _batch_shapes={"operator": inner.batch_shape})
    return _Flattened(F, variables)


class _OfFlatPoint(nn.Module):
    def __init__(self, function: Callable[[Any], Any], variables: Variables) -> None:
        super().__init__()
        self.function, self.variables = function, variables

    def forward(self, z: Tensor) -> Any:
        return self.function(self.variables.split(z))


class _Flattened(Operator):
    _name = "F"

    def __init__(self, function: Callable[[Any], Any], variables: Variables) -> None:
        super().__init__()
        self.function, self.variables, self.dimension = function, variables, variables.dimension
        # To an operator, all dimensions but the last are a batch.
        self._inner = max(len(variables.shapes[0]) - 1, 0) if variables.keys is None else 0
        if isinstance(function, Operator):
            if variables.keys is not None and type(function).__module__.startswith("torchpp.operators"):
                raise TypeError(
                    f"{function._name} maps one tensor, but shape has several. Call it from a function."
                )
            leading = function._leading_shape
            self._add_batch("F", leading[: max(len(leading) - self._inner, 0)])

    def forward(self, z: Tensor) -> Tensor:
        variables = self.variables
        forces = variables.unpacked(self.function(variables.split(z)), "F(z)")
        for label, force in zip(variables.labels("F(z)"), forces, strict=True):
            if not isinstance(force, Tensor):
                raise TypeError(f"{label} must be a tensor, not {type(force).__name__}.")
        return joined(forces, variables.labels("F(z)"), variables.shapes)

    def _is_monotone_by_construction(self, rank: int) -> bool:
        return self.variables.keys is None and is_monotone_by_construction(self.function, self._inner + 1)

    def _modulus(self) -> float | Tensor:
        modulus = modulus_of(self.function)
        if not isinstance(modulus, Tensor):
            return modulus
        batch = modulus.shape[: max(modulus.ndim - self._inner, 0)]
        # A factor that varies within one variable need not keep a convolution monotone.
        return modulus.reshape(batch) if modulus.numel() == batch.numel() else -torch.inf


def flat_term(given: object, variables: Variables, name: str, kind: type[ProximalTerm]) -> Any:
    """From a term for the whole point, or from a term or None for each tensor. Anything else is returned."""
    if isinstance(given, ProximalTerm):
        whole = variables.shapes[0] if variables.keys is None else (variables.dimension,)
        return _sized(given, whole, name)
    if variables.keys is None or not isinstance(given, Mapping | tuple | list):
        return given
    entries, terms = variables.unpacked(given, name), []
    for label, entry, shape in zip(variables.labels(name), entries, variables, strict=True):
        if not (entry is None or isinstance(entry, kind)):
            allowed = "a set" if kind is ConvexSet else "a set, a proximal term"
            raise TypeError(f"{label} must be {allowed} or None, not {type(entry).__name__}.")
        terms.append(Box(-math.inf, math.inf, shape=shape) if entry is None else _sized(entry, shape, label))
    if all(entry is None for entry in entries):
        return "everywhere" if kind is ConvexSet else None
    sets = [term for term in terms if isinstance(term, ConvexSet)]
    return Product(*sets) if len(sets) == len(terms) else SeparableSum(*terms)


def _sized(term: ProximalTerm, shape: tuple[int, ...], name: str) -> ProximalTerm:
    """A term that fits any length takes the shape, so that a user's function in it gets shaped points."""
    if (own := term.event_shape) is not None:
        if own not in (shape, (math.prod(shape),)) and (term.dimension,) != shape:
            raise ValueError(
                f"{name} ({term._name}) has points of shape {own}, but the variable has shape {shape}. "
                "Give it that shape."
            )
        if not isinstance(term, Intersection):
            return term
    parts: dict[str, nn.Module] = {}
    if isinstance(term, Intersection):
        parts["parts"] = nn.ModuleList(_sized(part, shape, name) for part in term.parts)  # type: ignore[arg-type]
    elif isinstance(term, Wrapper):
        parts["term"] = _sized(term.term, shape, name)
    return altered(term, event_shape=own or shape, **parts)
