"""The simplex with an upper bound on each entry."""

import math

import torch
from torch import Tensor

from torchpp._batch import widen
from torchpp._linalg.ordered import running_sum
from torchpp.sets._checks import Shape, first_index
from torchpp.sets._simplex import SimplexRows
from torchpp.sets._storage import Values


def project_on_capped_simplex(z: Tensor, cap: Tensor) -> Tensor:
    """The nearest point of {0 ≤ x ≤ cap, Σx = 1} along the last dimension: clamp(z − θ, 0, cap)."""
    dtype = z.dtype
    # A cap above 1 never binds.
    z, cap = torch.broadcast_tensors(widen(z), widen(cap).clamp(max=2))
    with torch.no_grad():
        pivot, knot = _locate_threshold(z.detach(), cap.detach(), 1 - 2 * torch.finfo(dtype).eps)
    z = z - pivot
    full = z - cap >= knot
    free = (z >= knot) & ~full
    # Autograd sees only the projection on this face.
    x = (z - knot).where(free, cap.where(full, 0))
    excess = (x.sum(-1, keepdim=True) - 1) / free.sum(-1, keepdim=True).clamp(min=1)
    x = x - excess.where(free, 0)
    inside = x.clamp(min=0).minimum(cap).detach()
    return (inside + (x - x.detach())).masked_fill(z.isnan().any(-1, keepdim=True), math.nan).to(dtype)


def _locate_threshold(z: Tensor, cap: Tensor, total: float) -> tuple[Tensor, Tensor]:
    """An entry of z near θ, and relative to it the first breakpoint of Σx above θ."""
    z, order = z.sort(-1, descending=True)
    cap = cap.gather(-1, order)
    # θ is at most one cap below the entry at which the caps of the largest entries reach the total. Working
    # relative to that entry keeps the caps from being rounded away beside large entries.
    filled = running_sum(cap)
    pivot = z.gather(-1, (filled < filled[..., -1:].clamp(max=total)).sum(-1, keepdim=True))
    z = z - pivot
    # As θ falls, an entry starts to grow at z and stops at z − cap.
    knots = torch.cat((z, z - cap), -1).clamp(max=0).maximum(-cap.amax(-1, keepdim=True))
    knots, order = knots.sort(dim=-1, descending=True, stable=True)
    slopes = torch.where(order < z.shape[-1], 1, -1).cumsum(-1)[..., :-1]
    at_pivot = z.clamp(min=0).minimum(cap).sum(-1, keepdim=True)
    sums = at_pivot - running_sum(slopes * knots.diff())
    return pivot, knots.gather(-1, (sums < sums[..., -1:].clamp(max=total)).sum(-1, keepdim=True))


class CappedSimplex(SimplexRows):
    """{x ∈ ℝⁿ : 0 ≤ x ≤ cap, Σx = 1}.

    Args:
        n: The length of a point, or a shape such as `(k, n)` for k such sets along the last dimension.
        cap: A number, or a tensor that broadcasts against `(..., *shape)`. It may be infinite.

    Example:
        ```python
        import torch
        from torchpp import sets

        region = sets.CappedSimplex(3, 0.5)
        print(region.project(torch.tensor([9.0, 1.0, 1.0])))  # (0.5, 0.25, 0.25)
        ```
    """

    cap: Tensor

    def __init__(self, n: Shape, cap: Values) -> None:
        super().__init__(n)
        self._store("cap", cap, infinite=True, negative=False)
        self._fit_coordinates(self.event_shape, "cap")
        self._check_not_empty(torch.finfo(torch.float64).eps)

    def _check_not_empty(self, eps: float = torch.finfo(torch.float32).eps) -> None:
        """The default allows for caps that were rounded to float32 before `.double()`."""
        if self.cap.is_meta:
            return
        cap = self.cap.detach().cpu().double()
        sums = (cap + cap.new_zeros(self.event_shape[-1])).sum(-1)
        short = sums < 1 - max(8 * eps, 2 * torch.finfo(self.cap.dtype).eps)
        if short.any():
            raise ValueError(
                f"{self._name} is empty: the caps sum to {sums[short][0]:.15g}{first_index(short)}, "
                f"which is below 1. Equal caps must be at least 1/{self.event_shape[-1]}."
            )

    def _event_ranks(self) -> dict[str, int]:
        return {"cap": len(self.event_shape)}

    def _radii(self, like: Tensor) -> Tensor:
        """The sum of each row, as `(k,)`."""
        return like.new_ones(math.prod(self.event_shape[:-1]))

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return like.new_zeros(()), self._read_coordinates("cap", like)

    def _caps(self, like: Tensor) -> Tensor:
        cap = self._read_coordinates("cap", like)
        return self._rows(cap.expand(*cap.shape[:-1], like.shape[-1]))

    def _flat_project(self, z: Tensor) -> Tensor:
        return project_on_capped_simplex(self._rows(z), self._caps(z)).flatten(-2)

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        cap = self._caps(zeros).clamp(max=1)
        return zeros + (cap / cap.sum(-1, keepdim=True).clamp(min=1)).flatten(-2)
