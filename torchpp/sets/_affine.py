"""The solutions of linear equations."""

import torch
from torch import Tensor

from torchpp._batch import times, widen
from torchpp.sets._base import ConvexSet
from torchpp.sets._checks import is_sparse, refuse
from torchpp.sets._equations import Equations, precision, rank_tolerance, unit_rows
from torchpp.sets._storage import Values


def store_rows(
    owner: ConvexSet, names: tuple[str, str], A: Values, b: Values, *, equal: bool, sparse: bool = False
) -> int:
    """Store a matrix and its right-hand side, and return the number of columns."""
    rows = owner._store_sparse(names[0], A) if sparse and is_sparse(A) else owner._store(names[0], A)
    limits = owner._store(names[1], b, infinite=not equal)
    if rows.ndim < 2 or rows.shape[-1] == 0:
        raise ValueError(f"{owner._name}: {names[0]} must have shape (..., m, n), not {tuple(rows.shape)}.")
    refuse(limits.isneginf(), f"{owner._name} is empty: {names[1]} is -inf")
    m, n = rows.shape[-2:]
    if limits.ndim and limits.shape[-1] != m:
        raise ValueError(
            f"{owner._name}: {names[1]} must have shape (..., {m}), one entry for each row of {names[0]}, "
            f"not {tuple(limits.shape)}."
        )
    owner._add_batch(names[0], rows.shape[:-2])
    owner._add_batch(names[1], limits.shape[:-1])
    return n


class Affine(ConvexSet):
    """{x : Ax = b}. Rows may be dependent.

    Args:
        A: `(..., m, n)`.
        b: `(..., m)`, or a number for every row.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.Affine([[1, 1]], [1])
        print(region.project(torch.tensor([2.0, 0.0])))  # (1.5, -0.5)
        ```
    """

    def __init__(self, A: Values, b: Values) -> None:
        super().__init__()
        self.event_shape = (store_rows(self, ("A", "b"), A, b, equal=True),)
        self._check_not_empty(precision(self._given_tensors()))

    def _check_not_empty(self, eps: float = torch.finfo(torch.float32).eps) -> None:
        """The default allows for data that was rounded to float32 before `.double()`."""
        with torch.no_grad():
            zeros = widen(self._zeros())
            rows, limits = self._equations(zeros)
            x = self._flat_project(zeros)
            size = x.norm(dim=-1) + limits.norm(dim=-1)
            tolerance = 4 * rank_tolerance(rows, eps) * size
            misfit = (times(rows, x) - limits).norm(dim=-1)
        refuse(misfit > tolerance, "Affine is empty: the equations Ax = b are inconsistent")

    def _equations(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return unit_rows(self._read("A", like), self._read("b", like))

    def _flat_project(self, z: Tensor) -> Tensor:
        wide = widen(z)
        return Equations(*self._equations(wide), precision(self._given_tensors())).project(wide).to(z.dtype)
