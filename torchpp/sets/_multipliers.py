"""A set's multipliers for a given normal vector, for methods that know the set only by its projection."""

from typing import Any, cast

from torch import Tensor

from torchpp.sets._affine import Affine
from torchpp.sets._base import ProximalTerm
from torchpp.sets._halfspace import HalfSpace
from torchpp.sets._intersection import Intersection
from torchpp.sets._product import Blocks
from torchpp.sets._row_set import RowSet, frame_of, project_on_rows
from torchpp.sets._rows import Multipliers, can_be_rows, write


def has_part(term: ProximalTerm | None, kind: Any) -> bool:
    """Whether it is of that kind, or is a product with such a factor."""
    if isinstance(term, Blocks):
        return any(isinstance(part, kind) for part in term._leaves())
    return isinstance(term, kind)


def has_rows(term: ProximalTerm | None) -> bool:
    return has_part(term, RowSet | Affine | HalfSpace)


def multipliers_at(term: ProximalTerm, u: Tensor, step: Tensor) -> Multipliers:
    """Those of the normal (u − projection of u)/step. Points are flat, and `step` is `(..., 1)`."""
    if can_be_rows(term):
        frame = frame_of(term, u)
        feasible, name = write(term, frame)
        return name(project_on_rows(feasible, frame.like).multipliers / step.reshape(-1, 1))
    if isinstance(term, Blocks):
        points = u.split(term._sizes, -1)
    elif isinstance(term, Intersection):
        x, normals = term._with_normals(u)
        points = tuple(x + normal for normal in normals)
    else:
        return {}
    pairs = zip(cast(list[ProximalTerm], term.parts), points, strict=True)
    return tuple(multipliers_at(part, point, step) for part, point in pairs)
