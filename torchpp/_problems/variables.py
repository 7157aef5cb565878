"""The form of a problem's variables: a tensor with a shape, or a tuple or a dict of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, Self

from torch import Tensor

from torchpp.sets._checks import Shape, as_shape

Shapes = Shape | Sequence[Shape] | Mapping[str, Shape]


@dataclass(frozen=True)
class Variables:
    """The flat point is the tensors' entries, joined in order. Iterating gives their shapes."""

    shapes: tuple[tuple[int, ...], ...]
    keys: tuple[str, ...] | tuple[int, ...] | None
    """Names for a dict, positions for a tuple, and None for one tensor."""

    @classmethod
    def of(cls, shape: Any) -> Self:
        if isinstance(shape, Mapping):
            if not shape or not all(isinstance(key, str) for key in shape):
                raise ValueError(f"A dict of shapes needs at least one key, and only strings, not {shape!r}.")
            return cls(tuple(as_shape(shape[key], f"shape[{key!r}]") for key in shape), tuple(shape))
        if isinstance(shape, tuple | list) and any(isinstance(each, tuple | list) for each in shape):
            shapes = tuple(as_shape(each, f"shape[{index}]") for index, each in enumerate(shape))
            return cls(shapes, tuple(range(len(shape))))
        return cls((as_shape(shape, "Inclusion"),), None)

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return iter(self.shapes)

    @property
    def dimension(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def stated(self) -> Any:
        """What `of` takes."""
        return self.packed(self.shapes)

    def labels(self, name: str) -> list[str]:
        return [name] if self.keys is None else [f"{name}[{key!r}]" for key in self.keys]

    def packed(self, entries: Sequence[Any]) -> Any:
        """One entry for each tensor, in the variables' form."""
        if self.keys is None:
            return entries[0]
        return dict(zip(self.keys, entries, strict=True)) if isinstance(self.keys[0], str) else tuple(entries)

    def unpacked(self, value: Any, name: str) -> list[Any]:
        """The inverse of `packed`, for what a user gave."""
        if self.keys is None:
            return [value]
        if isinstance(self.keys[0], str):
            if not isinstance(value, Mapping):
                raise TypeError(
                    f"{name} must be a dict with keys {list(self.keys)}, not {type(value).__name__}."
                )
            if set(value) != set(self.keys):
                raise ValueError(f"{name} has keys {list(value)}, but shape has {list(self.keys)}.")
        elif not isinstance(value, tuple | list):
            raise TypeError(f"{name} must be a tuple of {len(self.keys)}, not {type(value).__name__}.")
        elif len(value) != len(self.keys):
            raise ValueError(f"{name} has {len(value)} entries, but shape has {len(self.keys)}.")
        return [value[key] for key in self.keys]

    def is_flat(self, point: object) -> bool:
        """Whether an anchor or a start is given as `Solution.point` has it. If both fit, the shape wins."""
        shape = tuple(getattr(point, "shape", ()))
        shaped = self.keys is None and ends_in(shape, self.shapes[0])
        return not shaped and shape[-1:] == (self.dimension,)

    def split(self, point: Tensor) -> Any:
        """Views of the flat `point`."""
        if self.keys is None:
            return point.reshape((*point.shape[:-1], *self.shapes[0]))
        return self.packed(slices(point, self.shapes))


def ends_in(shape: Sequence[int], event: tuple[int, ...]) -> bool:
    return len(shape) >= len(event) and tuple(shape[len(shape) - len(event) :]) == event


def slices(point: Tensor, shapes: Sequence[tuple[int, ...]]) -> tuple[Tensor, ...]:
    """Unlike the parts of a split, these may be changed in place under autograd."""
    ends = pairwise(accumulate(map(math.prod, shapes), initial=0))
    return tuple(
        point[..., first:last].reshape((*point.shape[:-1], *shape))
        for (first, last), shape in zip(ends, shapes, strict=True)
    )
