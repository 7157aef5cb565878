"""Terms that act on consecutive blocks of a vector."""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchpp.sets._base import ConvexSet, ProximalTerm, Reduction
from torchpp.sets._constraints import join
from torchpp.sets._stacking import Stacks

Part = TypeVar("Part", bound=ProximalTerm)


class _Grouping:
    """A product's like parts. It holds until the user replaces one of the modules."""

    def __init__(self, product: nn.Module) -> None:
        self._children = [(each._modules, dict(each._modules)) for each in product.modules() if each._modules]
        self.stacks: dict[bool, Stacks] = {}

    def is_current(self) -> bool:
        return all(now == then for now, then in self._children)


_GROUPINGS: WeakKeyDictionary[nn.Module, _Grouping] = WeakKeyDictionary()
"""Kept outside the modules, so that no copy or pickle holds one."""


class Blocks(ProximalTerm, Generic[Part]):
    """A term whose point is its parts' points, flattened and joined in order."""

    def __init__(self, parts: tuple[Part, ...], kind: type[Part]) -> None:
        super().__init__()
        if not parts:
            raise ValueError(f"{self._name} needs at least one {kind.__name__}.")
        self._sizes: list[int] = []
        for index, part in enumerate(parts):
            what = f"{self._name}: argument {index}"
            if not isinstance(part, kind):
                raise ValueError(f"{what} must be a {kind.__name__}, not {type(part).__name__}.")
            if part.dimension is None:
                raise ValueError(f"{what} ({part._name}) fits any length. Give it a shape.")
            self._sizes.append(part.dimension)
            if (batch := part.batch_shape) and batch not in self._batch_shapes.values():
                self._add_batch(f"argument {index}", batch)
        self.parts = nn.ModuleList(parts)
        self.event_shape = (sum(self._sizes),)

    def _leaves(self) -> Iterator[ProximalTerm]:
        """The parts in order, with those of a nested product in its place."""
        for part in cast(list[ProximalTerm], self.parts):
            if isinstance(part, Blocks) and not part._user_defined:
                yield from part._leaves()
            else:
                yield part

    def _blockwise(
        self, apply: Callable[..., Tensor], *vectors: Tensor, pad: bool = False, values: bool = True
    ) -> Tensor:
        """Join `apply(part, *blocks)`, with one call for all like parts. See `Stacks` for the flags."""
        if torch.compiler.is_compiling():
            blocks = (vector.split(self._sizes, -1) for vector in vectors)
            return join([apply(*arguments) for arguments in zip(self.parts, *blocks, strict=True)], -1)
        grouping = _GROUPINGS.get(self)
        if grouping is None or not grouping.is_current():
            grouping = _GROUPINGS[self] = _Grouping(self)
        if pad not in grouping.stacks:
            grouping.stacks[pad] = Stacks(list(self._leaves()), pad=pad)
        return grouping.stacks[pad].apply(apply, *vectors, values=values)

    def _tie(self, values: Tensor, reduce: Reduction) -> Tensor:
        def tie(part: ProximalTerm, block: Tensor) -> Tensor:
            return part._tie(block, reduce).expand_as(block)

        return self._blockwise(tie, values, values=False)

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        return self._blockwise(lambda part, block: part._flat_centre(block), zeros)


class Product(Blocks[ConvexSet], ConvexSet):
    """The Cartesian product. A point is the factors' points, flattened and joined in order.

    Args:
        *sets: Each must know its shape. Their batch shapes broadcast.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.Product(sets.Simplex(2), sets.NonNegative(1))
        print(region.project(torch.tensor([1.0, 1.0, -1.0])))  # (0.5, 0.5, 0)
        ```
    """

    def __init__(self, *sets: ConvexSet) -> None:
        super().__init__(sets, ConvexSet)

    def _flat_project(self, z: Tensor) -> Tensor:
        return self._blockwise(lambda part, block: part._flat_project(block), z, pad=True)
