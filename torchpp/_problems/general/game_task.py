"""An inclusion whose point is the players' strategies, joined."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torchpp._problems.general.task import InclusionTask
from torchpp._problems.variables import slices


def split_strategies(point: Tensor, shapes: Sequence[tuple[int, ...]]) -> tuple[Tensor, ...]:
    parts = point.split([math.prod(shape) for shape in shapes], -1)
    return tuple(part.reshape((*point.shape[:-1], *shape)) for part, shape in zip(parts, shapes, strict=True))


@dataclass(frozen=True)
class GameTask(InclusionTask):
    shapes: Sequence[tuple[int, ...]] = field(kw_only=True)
    free: int | None = field(default=None, kw_only=True)
    """The first player's length, if it has no constraint and minimises what any other maximises."""

    def strategies(self, point: Tensor) -> tuple[Tensor, ...]:
        return slices(point, self.shapes)
