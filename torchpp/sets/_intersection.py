"""The points that lie in each of several sets."""

from typing import cast

import torch
from torch import Tensor, nn

from torchpp.sets._base import ConvexSet
from torchpp.sets._consensus import project_on_all
from torchpp.sets._row_set import RowSet
from torchpp.sets._rows import Frame, Rows, can_be_rows, intersected, rows_of


class Intersection(RowSet):
    """The points that lie in all of the sets. It reads them at each call, and so follows their training.

    Args:
        *sets: Any sets of one dimension. Their batch shapes broadcast.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.Intersection(sets.Ball(), sets.NonNegative())
        print(region.project(torch.tensor([3.0, -4.0])))  # (1, 0)
        ```
    """

    def __init__(self, *sets: ConvexSet) -> None:
        super().__init__()
        if not sets:
            raise ValueError("Intersection needs at least one set.")
        for index, part in enumerate(sets):
            if not isinstance(part, ConvexSet):
                raise ValueError(f"Intersection: argument {index} must be a set, not {type(part).__name__}.")
            self._add_batch(f"argument {index}", part.batch_shape)
        shapes = [part.event_shape for part in sets if part.event_shape is not None]
        if len(sizes := dict.fromkeys(part.dimension for part in sets if part.dimension)) > 1:
            raise ValueError(f"Cannot intersect sets of dimensions {' and '.join(map(str, sizes))}.")
        self.parts = nn.ModuleList(sets)
        self.event_shape = max(shapes, key=len, default=None)
        if shapes and self._is_dense_and_linear:
            self._refuse_conflicts()

    def _as_rows(self, frame: Frame) -> Rows:
        return intersected([rows_of(part, frame) for part in self.parts])

    def _flat_project(self, z: Tensor) -> Tensor:
        return super()._flat_project(z) if can_be_rows(self) else self._with_normals(z)[0]

    def _with_normals(self, z: Tensor) -> tuple[Tensor, list[Tensor]]:
        """From the parts' own projections. Bounds go last, so that they hold exactly."""
        parts = cast(list[ConvexSet], list(self.parts))
        order = sorted(range(len(parts)), key=lambda index: hasattr(parts[index], "_bounds"))
        z = z.expand(*torch.broadcast_shapes(z.shape[:-1], self.batch_shape), -1)
        x, normals = project_on_all([parts[index]._flat_project for index in order], z)
        return x, [normals[order.index(index)] for index in range(len(parts))]

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        if can_be_rows(self):
            return super()._flat_centre(zeros)
        centres = [part._flat_centre(zeros) for part in cast(list[ConvexSet], self.parts)]
        return self._flat_project(torch.stack(torch.broadcast_tensors(*centres)).mean(0))
