"""One linear inequality."""

from torch import Tensor

from torchpp.sets._base import ConvexSet
from torchpp.sets._checks import refuse
from torchpp.sets._polar import polar
from torchpp.sets._storage import Values


class HalfSpace(ConvexSet):
    """{x : ⟨a, x⟩ ≤ b}.

    Args:
        a: `(..., n)`.
        b: A number, or a tensor of the batch's shape.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.HalfSpace([1, 1], 1)
        print(region.project(torch.tensor([1.0, 1.0])))  # (0.5, 0.5)
        ```
    """

    a: Tensor
    b: Tensor

    def __init__(self, a: Values, b: Values) -> None:
        super().__init__()
        normal, limit = self._store("a", a), self._store("b", b)
        if normal.ndim == 0:
            raise ValueError("HalfSpace: a must have shape (..., n), not ().")
        self._fit_coordinates(None, "a")
        self._add_batch("b", limit.shape)
        self._check_not_empty()

    def _check_not_empty(self) -> None:
        if not self.b.is_meta:
            flat = (self.a == 0).all(-1)
            refuse(flat & (self.b < 0).to(flat.device), "HalfSpace is empty: a is zero and b is negative")

    def _event_ranks(self) -> dict[str, int]:
        return {"a": 1, "b": 0}

    def _flat_project(self, z: Tensor) -> Tensor:
        length, normal = polar(self._read("a", z))
        limit = self._read("b", z).unsqueeze(-1) / length.masked_fill(length == 0, 1)
        return z - ((normal * z).sum(-1, keepdim=True) - limit).relu() * normal
