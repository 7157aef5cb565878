"""The face of a matrix game's equilibria on which a selected one lies."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchpp._batch import times, widen
from torchpp._linalg import portable
from torchpp._problems.matrix.tables.base import SMALL
from torchpp._problems.matrix.tables.dense import DenseTable
from torchpp._problems.matrix.task import MatrixTask

_MOST_ENTRIES = 2**26


class Face:
    """Strategies on the `played` actions, against which the `tight` actions are equally good.

    Tight actions include the played ones. A move dz has length² Σ dz²/weights, or Σ dz² for None. Singular
    values below `cutoff`, in the payoffs' units, count as zero.
    """

    def __init__(
        self, task: MatrixTask, played: Tensor, tight: Tensor, weights: Tensor | None, cutoff: Tensor
    ) -> None:
        self._task, self._weights = task, widen(played) if weights is None else weights * played
        # Each element's tight actions come first, padded to the most in the batch.
        self._rows, self._columns = (
            (~mask).argsort(dim=-1, stable=True)[:, : max(int(mask.sum(-1).amax()), 1)]
            for mask in task.split(tight)
        )
        rows, columns = self._gather(tight)
        inside = rows.unsqueeze(-1) & columns.unsqueeze(-2)
        block = _block(task, self._rows, self._columns).masked_fill_(~inside, 0)
        size = block.abs().amax((-2, -1), keepdim=True)
        size = size.where(size > 0, 1.0)
        n, m = (mask.sum(-1).clamp(min=1).view(-1, 1, 1).to(block.dtype) for mask in (rows, columns))
        block = block / size
        block = (block - block.sum(-1, keepdim=True) / m) * inside
        block = (block - block.sum(-2, keepdim=True) / n) * inside
        cutoff = (cutoff.unsqueeze(-1) / size).maximum(8 * torch.finfo(block.dtype).eps * (n * m).sqrt())

        # A unique equilibrium has a square, regular block, which needs no SVD.
        regular = (n == m).flatten() & (played == tight).all(-1)
        of_rows = torch.zeros_like(block)
        if regular.any():
            k = min(block.shape[-2:])
            even = inside[:, :k, :k] / n
            inverse = torch.linalg.inv_ex(block[:, :k, :k] + even + torch.diag_embed(~rows[:, :k])).inverse
            inverse = inverse.where(inside[:, :k, :k], 0.0) - even
            regular &= torch.linalg.matrix_norm(inverse) * cutoff.flatten() < 1
            of_rows[:, :k, :k] = inverse.mT
        of_columns = of_rows.mT.clone()
        self.regular, self.has_freedom = regular.unsqueeze(-1), not bool(regular.all())
        if self.has_freedom:
            rest, (x, y) = ~regular, self._gather(self._weights)
            of_rows[rest] = _least_move(block[rest], x[rest], cutoff[rest])
            # With equal weights on the same actions, one SVD serves both players.
            of_columns[rest] = of_rows[rest].mT
            if not (weights is None and played is tight):
                of_columns[rest] = _least_move(block[rest].mT, y[rest], cutoff[rest])
        self._of_rows, self._of_columns = of_rows / size, -of_columns / size

    def _gather(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        x, y = self._task.split(vector)
        return x.gather(-1, self._rows), y.gather(-1, self._columns)

    def _cross(self, to_rows: Tensor, to_columns: Tensor, vector: Tensor) -> Tensor:
        (x, y), whole = self._gather(vector), torch.zeros_like(vector)
        rows, columns = self._task.split(whole)
        rows.scatter_(-1, self._rows, times(to_rows, y))
        columns.scatter_(-1, self._columns, times(to_columns, x))
        return whole

    def move(self, change: Tensor) -> Tensor:
        """The shortest move that changes F by `change` on the tight actions, or as nearly as any can."""
        return self._cross(self._of_rows, self._of_columns, change)

    def multipliers(self, slope: Tensor) -> Tensor:
        """The transpose of `move`: the least λ for which −F(λ) is nearest `slope` on the played actions."""
        return self._cross(self._of_columns.mT, self._of_rows.mT, slope)

    def free(self, slope: Tensor) -> Tensor:
        """The move along the face that `slope` asks for: its projection, if the weights are 1."""
        task, weights = self._task, self._weights
        if not self.has_freedom:
            return torch.zeros_like(slope)
        move = weights * (slope + task.losses(self.multipliers(slope)))
        return (move - weights * task.totals(move) / task.totals(weights)).masked_fill(self.regular, 0)


def _least_move(block: Tensor, weights: Tensor, cutoff: Tensor) -> Tensor:
    """The pseudo-inverse of dx ↦ blockᵀdx on moves of sum zero."""
    tiny = torch.finfo(weights.dtype).tiny
    weights = (weights / weights.amax(-1, keepdim=True).clamp(min=tiny)).nan_to_num(0.0).unsqueeze(-1)
    mean = (weights * block).sum(-2, keepdim=True) / weights.sum(-2, keepdim=True).clamp(min=tiny)
    root, cutoff = weights.sqrt(), cutoff.flatten()
    move = root * portable.pinv(root * (block - mean), atol=cutoff, rtol=0 * cutoff).mT
    # The padding must stay exactly zero, for it meets the huge losses of masked actions.
    return move * block.any(-2, keepdim=True)


def _block(task: MatrixTask, rows: Tensor, columns: Tensor) -> Tensor:
    table = task.table
    if isinstance(table, DenseTable):
        return table.block(rows, columns)
    if rows.numel() * columns.shape[-1] > _MOST_ENTRIES:
        raise RuntimeError(
            f"The gradient of the strategies needs the {rows.shape[-1]:,} × {columns.shape[-1]:,} payoffs of "
            "the best replies as a dense matrix, which is too large. Differentiate the value, or give the "
            "game a temperature."
        )
    strips = []
    for strip in rows.split(max(1, SMALL // (len(rows) * max(table.shape))), -1):
        lines = table.column_payoffs(one_hot(strip, table.shape[0]).to(task.anchor.dtype))
        strips.append(lines.gather(-1, columns.unsqueeze(-2).expand(-1, strip.shape[-1], -1)))
    return torch.cat(strips, -2).to(table.extent.offset.dtype)
