"""The sum of the 2-norms of disjoint groups of coordinates."""

import torch
from torch import Tensor

from torchpp.sets._base import ProximalTerm
from torchpp.sets._checks import as_real_tensor, refuse
from torchpp.sets._storage import Values


class GroupNorm(ProximalTerm):
    """Σ weight_g·‖x_g‖₂, the penalty of the group lasso.

    Args:
        groups: `(n,)`. Entry i is the group of coordinate i, from 0 to k − 1.
        weight: A number, or `(..., k)`.

    Example:
        ```python
        import torch
        from torchpp import terms

        term = terms.GroupNorm([0, 0, 1], weight=2.5)
        print(term.resolvent(torch.tensor([3.0, 4.0, 1.0]), step=1.0))  # (1.5, 2, 0)
        ```
    """

    groups: Tensor

    def __init__(self, groups: Values, weight: Values = 1.0) -> None:
        super().__init__()
        labels = as_real_tensor(groups, "GroupNorm: groups")
        if labels.ndim != 1 or len(labels) == 0:
            raise ValueError(f"GroupNorm: groups must have shape (n,), not {tuple(labels.shape)}.")
        refuse((labels < 0) | (labels % 1 != 0), "GroupNorm: groups is not a non-negative integer")
        self._count, used = int(labels.max()) + 1, len(labels.unique())
        if used != self._count:
            raise ValueError(f"GroupNorm: number the {used} groups from 0 to {used - 1}, with no gaps.")
        weights = self._store("weight", weight, negative=False)
        if weights.shape[-1:] not in ((), (1,), (used,)):
            raise ValueError(
                f"GroupNorm: weight must have shape (..., {used}), one entry for each group, "
                f"not {tuple(weights.shape)}."
            )
        self._add_batch("weight", weights.shape[:-1])
        self.register_buffer("groups", labels.long())
        self.event_shape = (len(labels),)

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        groups = self.groups.to(z.device, non_blocking=z.is_cuda)
        zeros = z.new_zeros(*z.shape[:-1], self._count)
        # Each group has its own scale, which keeps its squares from overflowing or vanishing.
        scale = zeros.scatter_reduce(-1, groups.expand(z.shape), z.detach().abs(), "amax")
        zero = scale == 0
        scale = scale.masked_fill(zero, 1)
        scaled = z / scale[..., groups]
        length = zeros.index_add(-1, groups, scaled.square()).masked_fill(zero, 1).sqrt()
        threshold = step * self._read("weight", z)
        dropped = (length * scale).masked_fill(zero, 0) < threshold
        return torch.where(dropped[..., groups], 0, z - scaled * (threshold / length)[..., groups])
