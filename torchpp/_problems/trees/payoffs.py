"""The sparse payoff matrix of a sequence form."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpp._batch import widen
from torchpp._linalg.sparse import compress_unsorted
from torchpp._problems.trees.form import SequenceForm
from torchpp._problems.trees.treeplex import gather

_UNLIKE = 1e3
"""The ratio of the largest entry to the smallest, from which one size does not describe them all."""


class Sizes(NamedTuple):
    spread: float
    unit: float
    """The median of the distinct sizes. It ignores a penalty that forbids moves, however many they are."""

    @classmethod
    def of(cls, values: Tensor) -> Self:
        sizes = values[values != 0].abs().unique()
        return cls(sizes[-1].item(), sizes.median().item()) if len(sizes) else cls(0.0, 0.0)


class Yardstick(NamedTuple):
    """The sizes of the leaves' payoffs, and those of the entries of A that they gave."""

    leaves: Sizes
    entries: Sizes

    def at(self, values: Tensor) -> Sizes:
        """The leaves' sizes, in proportion to what the user has since done to A's entries."""
        parts = zip(self.leaves, self.entries, Sizes.of(values), strict=True)
        spread, unit = (leaves * (now / then) if then else now for leaves, then, now in parts)
        return Sizes(spread, min(unit, spread))


def payoff_matrix(form: SequenceForm, shape: tuple[int, int]) -> tuple[Tensor, Yardstick]:
    """A, with the range of the leaves' payoffs and their typical size.

    A constant that all the leaves share goes to A[0, 0]. Both empty sequences have weight 1, so xᵀAy is the
    same, and the other entries keep the digits that matter.
    """
    payoffs, chances = torch.tensor(form.payoffs), torch.tensor(form.chances)
    least, most = payoffs.min().item(), payoffs.max().item()
    if most - least > torch.finfo(payoffs.dtype).max ** 0.9:
        raise ValueError("The payoffs' range is too close to overflow. Divide them by a large number.")
    offset = min(max(0.0, least), most)
    cells = torch.nn.functional.pad(torch.tensor(form.sequences), (1, 0))
    values = torch.cat([payoffs.new_full((1,), offset), chances * (payoffs - offset)])
    kept = values != 0
    matrix = torch.sparse_coo_tensor(cells[:, kept], values[kept], shape, check_invariants=False).coalesce()
    leaves = Sizes(most - least, Sizes.of(payoffs - offset).unit)
    return matrix, Yardstick(leaves, Sizes.of(matrix.values()[matrix.indices().any(0)]))


@dataclass(frozen=True)
class TreePayoffs:
    """A less its constant, in the widest dtype, shared by the batch."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]
    operator: Tensor
    """F = [[0, −A], [Aᵀ, 0]]."""
    offset: Tensor
    spread: float
    """The range of the leaves' payoffs."""
    unit: float
    least: float | None
    """The smallest entry that is not zero, where the entries are of very unlike size."""

    @classmethod
    def of(cls, matrix: Tensor, yardstick: Yardstick) -> Self:
        """From a coalesced COO matrix."""
        (n, m), (rows, columns), values = matrix.shape, matrix.indices(), widen(matrix.values())
        varies = rows + columns > 0
        offset, rows, columns, values = values[~varies].sum(), rows[varies], columns[varies], values[varies]
        cells = torch.cat([rows, n + columns]), torch.cat([n + columns, rows])
        operator = compress_unsorted(*cells, torch.cat([-values, values]), (n + m, n + m))
        sizes = values[values != 0].abs()
        least = sizes.min().item() if len(sizes) and sizes.max() > _UNLIKE * sizes.min() else None
        return cls(rows, columns, values, (n, m), operator, offset, *yardstick.at(values), least)

    def magnitude(self, z: Tensor) -> Tensor:
        """xᵀ|A|y."""
        reach = gather(z, self.rows) * gather(z[:, self.shape[0] :], self.columns)
        return reach @ self.values.abs().unsqueeze(-1)

    def absolute_losses(self, z: Tensor) -> Tensor:
        """|F|z."""
        sizes, columns = self.values.abs(), self.shape[0] + self.columns
        sums = torch.zeros_like(z).index_add_(1, self.rows, sizes * gather(z, columns))
        return sums.index_add_(1, columns, sizes * gather(z, self.rows))
