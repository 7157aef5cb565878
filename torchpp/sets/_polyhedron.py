"""Polyhedra, given by their rows and bounds."""

import math
from typing import Any

from torch import Tensor

from torchpp.sets._affine import store_rows
from torchpp.sets._box import check_bounds
from torchpp.sets._row_set import RowSet
from torchpp.sets._rows import Frame, Rows, Shares
from torchpp.sets._storage import Values

_PAIRS = (("A", "b"), ("A_eq", "b_eq"))


class Polyhedron(RowSet):
    """{x : Ax ≤ b, A_eq x = b_eq, lower ≤ x ≤ upper}. Any part may be left out, and rows may be redundant.

    Args:
        A: Dense `(..., m, n)`, or sparse `(m, n)` from torch or SciPy.
        b: `(..., m)`, or a number for every row.
        A_eq: As `A`.
        b_eq: As `b`.
        lower: `(..., n)`, or a number for every coordinate.
        upper: As `lower`.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.Polyhedron(A_eq=[[1, 1]], b_eq=[1], lower=0)
        print(region.project(torch.tensor([2.0, 0.0])))  # (1, 0)
        ```
    """

    lower: Tensor
    upper: Tensor

    def __init__(
        self,
        A: Values | None = None,
        b: Values | None = None,
        *,
        A_eq: Values | None = None,
        b_eq: Values | None = None,
        lower: Values | None = None,
        upper: Values | None = None,
    ) -> None:
        super().__init__()
        columns = []
        for names, matrix, limits in zip(_PAIRS, (A, A_eq), (b, b_eq), strict=True):
            if _is_left_out(matrix) and _is_left_out(limits):
                continue
            if _is_left_out(matrix) or (limits is None and getattr(matrix, "shape", [1])[0]):
                raise ValueError(f"Polyhedron: pass both {names[0]} and {names[1]}, or neither.")
            limits = 0.0 if limits is None else limits
            columns.append(store_rows(self, names, matrix, limits, equal=names[0] == "A_eq", sparse=True))  # type: ignore[arg-type]
        if len(set(columns)) > 1:
            raise ValueError(f"Polyhedron: A has {columns[0]} columns, but A_eq has {columns[1]}.")
        self._store("lower", -math.inf if lower is None else lower, infinite=True)
        self._store("upper", math.inf if upper is None else upper, infinite=True)
        self._fit_coordinates(columns[0] if columns else None, "lower", "upper")
        self._check_not_empty()
        if columns and self._is_dense_and_linear:
            self._refuse_conflicts()

    def _given_pairs(self) -> list[tuple[str, str]]:
        return [names for names in _PAIRS if hasattr(self, names[0])]

    def _check_not_empty(self) -> None:
        check_bounds(self.lower, self.upper, self._name)

    def _as_rows(self, frame: Frame) -> Rows:
        like, pairs = frame.like, self._given_pairs()
        linear = [frame.linear(self._read(A, like), self._read(b, like), equal=A == "A_eq") for A, b in pairs]

        def name(shares: Shares) -> dict[str, Tensor]:
            rows = dict.fromkeys(("A", "A_eq"), shares.lower[:, :0])
            rows.update((A, share) for (A, _), share in zip(pairs, shares.linear, strict=True))
            named = {**rows, "lower": shares.lower, "upper": shares.upper}
            return {key: frame.shaped(values, values.shape[-1]) for key, values in named.items()}

        return Rows(linear, (), *frame.bounds(self._read("lower", like), self._read("upper", like)), name)


def _is_left_out(values: Any) -> bool:
    """None, or empty with no number of columns to tell."""
    shape = getattr(values, "shape", (len(values),) if isinstance(values, list | tuple) else ())
    return values is None or tuple(shape) in ((0,), (0, 0))


def __getattr__(name: str) -> Any:
    """Release 0.1.0 pickled `Intersection` under this module."""
    if name != "Intersection":
        raise AttributeError(name)
    from torchpp.sets._intersection import Intersection

    return Intersection
