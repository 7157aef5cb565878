"""The simplex."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpp._linalg.ordered import running_sum
from torchpp.sets._base import ConvexSet, Reduction
from torchpp.sets._checks import Shape, as_size
from torchpp.sets._storage import Values


def project_on_simplex(z: Tensor, radius: Tensor | float = 1.0) -> Tensor:
    """The nearest point of {x ≥ 0, Σx = radius} along the last dimension; a tensor radius is `(..., 1)`."""
    # The shift keeps the radius from being rounded away beside large entries.
    z = z - z.detach().amax(-1, keepdim=True)
    sums = running_sum(z.detach().sort(-1, descending=True).values)
    counts = torch.arange(1, z.shape[-1] + 1, dtype=z.dtype, device=z.device)
    x = z - ((sums - radius) / counts).detach().amax(-1, keepdim=True)
    # Projecting again on the support repairs the sum's rounding, and gives the Jacobian of one face even
    # where entries tie with the threshold.
    unused = x <= 0
    x = x.masked_fill(unused, 0)
    excess = (x.sum(-1, keepdim=True) - radius) / (~unused).sum(-1, keepdim=True).clamp(min=1)
    x = (x - excess).masked_fill(unused, 0)
    return x - x.detach().clamp(max=0)


class SimplexRows(ConvexSet):
    """A set whose points have a fixed sum along their last dimension."""

    event_shape: tuple[int, ...]

    def __init__(self, n: Shape) -> None:
        super().__init__()
        sizes = n if isinstance(n, Sequence) and not isinstance(n, str) and n else [n]
        self.event_shape = tuple(as_size(size, f"{self._name}: n") for size in sizes)

    def _rows(self, z: Tensor) -> Tensor:
        """Flat points as `(..., k, n)`."""
        count = math.prod(self.event_shape[:-1])
        return z.unflatten(-1, (count, z.shape[-1] // count))

    def _tie(self, values: Tensor, reduce: Reduction) -> Tensor:
        if len(self.event_shape) == 1:
            return reduce(values)
        rows = self._rows(values)
        return reduce(rows).expand_as(rows).flatten(-2)


class Simplex(SimplexRows):
    """{x ∈ ℝⁿ : x ≥ 0, Σx = radius}.

    Args:
        n: The length of a point, or a shape such as `(k, n)` for k simplices along the last dimension.
        radius: A number, or a tensor that broadcasts against the sums: `(..., k)` for k simplices.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.Simplex((2, 2), radius=[1, 6])
        print(region.project(torch.zeros(2, 2)))  # ((0.5, 0.5), (3, 3))
        ```
    """

    def __init__(self, n: Shape, radius: Values = 1.0) -> None:
        super().__init__(n)
        given, sums = self._store("radius", radius, negative=False).shape, self.event_shape[:-1]
        if any(size not in (1, wanted) for size, wanted in zip(given[::-1], sums[::-1], strict=False)):
            raise ValueError(
                f"{self._name}: radius of shape {tuple(given)} does not fit shape {self.event_shape}. Give a "
                f"number, or one for each simplex: shape (..., {', '.join(map(str, sums))})."
            )
        self._add_batch("radius", given[: max(len(given) - len(sums), 0)])

    def _event_ranks(self) -> dict[str, int]:
        return {"radius": len(self.event_shape) - 1}

    def _radii(self, like: Tensor) -> Tensor:
        """The sum of each simplex, as `(..., k)`."""
        radius, sums = self._read("radius", like), self.event_shape[:-1]
        if not sums:
            return radius.unsqueeze(-1)
        return radius.expand(*radius.shape[: -len(sums)], *sums).flatten(-len(sums))

    def _flat_project(self, z: Tensor) -> Tensor:
        if len(self.event_shape) == 1:
            return project_on_simplex(z, self._radii(z))
        return project_on_simplex(self._rows(z), self._radii(z).unsqueeze(-1)).flatten(-2)

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        rows = self._rows(zeros)
        return (rows + self._radii(zeros).unsqueeze(-1) / rows.shape[-1]).flatten(-2)
