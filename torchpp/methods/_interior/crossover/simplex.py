"""The simplex method on the packing programs of a batch of games, all at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import widest_dtype
from torchpp._linalg import portable
from torchpp._problems.matrix.task import MatrixTask
from torchpp.methods._interior.crossover.packing import Packing

_PIVOTS_BETWEEN_TESTS, _PIVOTS_BETWEEN_SYNCS = 2, 4
"""Each pivot after the last useful one is a wasted pass, but off the CPU a test for optimality is a sync."""


class Tableau(NamedTuple):
    """Each row and each column stands for an action. The played ones have changed sides."""

    entries: Tensor
    """`(batch, n + 1, m + 1)`. The last column and row hold the played actions' weights, and slacks."""
    labels: Tensor
    """The action of each row, then of each column."""
    size: Tensor
    """The payoffs' unit."""


def suits_pivoting(game: MatrixTask) -> bool:
    """A pivot is one pass over the payoffs, far cheaper than a batch of tiny factorisations."""
    return len(game.anchor) >= 16 and min(game.table.shape) <= 48 and sum(game.table.shape) <= 160


def pivot_from_scratch(game: MatrixTask, packing: Packing) -> Tableau:
    """Float32 will do, since the answer is refined and checked."""
    tableau = _blank(game, packing, torch.float32, spare_rows=0)
    _optimise(tableau.entries, tableau.labels, game.table.shape, 2 * sum(game.table.shape), dual=False)
    return tableau


def pivot_from_guess(game: MatrixTask, packing: Packing, score: Tensor, margins: Tensor) -> Tableau | None:
    """Start from the actions with a positive `score`, and correct that support with a few pivots.

    `margins` are positive guesses at the weights of the played actions and the slacks of the others. Returns
    None if all the supports are singular, or too far off.
    """
    n, m = shape = game.table.shape
    entries, labels, size = _blank(game, packing, widest_dtype(score.device), spare_rows=1)
    if not _exchange_many(entries, labels, *game.split(score)):
        return None
    # With the guesses in place of the last row, the dual method can start. Then the primal method can.
    entries[:, -1, :m] = margins.gather(-1, labels[:, n:])
    limit = 24 + min(n, m) // 6
    if not _optimise(entries, labels, shape, limit, dual=True):
        return None
    _optimise(entries[:, :-1], labels, shape, limit, dual=False)
    return Tableau(entries[:, :-1], labels, size)


def _blank(game: MatrixTask, packing: Packing, dtype: torch.dtype, spare_rows: int) -> Tableau:
    (n, m), payoffs = game.table.shape, game.table.entries()
    entries = payoffs.new_empty(len(payoffs), n + 1 + spare_rows, m + 1, dtype=dtype)
    packing.write(payoffs, entries[:, :n, :m])
    entries[:, :, m], entries[:, n:] = 1, -1
    return Tableau(entries, torch.arange(n + m, device=payoffs.device).repeat(len(payoffs), 1), packing.size)


def _exchange_many(entries: Tensor, labels: Tensor, of_rows: Tensor, of_columns: Tensor) -> bool:
    """Bring in equally many of each player's best-scored actions, by one block pivot in place.

    Returns False, and changes nothing, if no element's block is regular.
    """
    (size, height, width), n = entries.shape, of_rows.shape[-1]
    most = min(n, of_columns.shape[-1])
    (row_scores, rows), (column_scores, columns) = of_rows.topk(most), of_columns.topk(most)
    wanted = row_scores > -column_scores
    wanted[:, 0] = True
    k = int(wanted.sum(-1).amax())
    rows, columns, wanted = rows[:, :k], columns[:, :k], wanted[:, :k]
    across = entries.gather(-2, rows.unsqueeze(-1).expand(size, k, width))
    down = entries.gather(-1, columns.unsqueeze(-2).expand(size, height, k))
    block = across.gather(-1, columns.unsqueeze(-2).expand(size, k, k))
    ones = wanted.to(entries.dtype)
    across.scatter_add_(-1, columns.unsqueeze(-1), ones.unsqueeze(-1))
    down.scatter_add_(-2, rows.unsqueeze(-2), -ones.unsqueeze(-2))
    if size > 1:
        # Smaller supports are padded with an identity that has no effect.
        down *= ones.unsqueeze(-2)
        block.mul_(ones.unsqueeze(-1)).mul_(ones.unsqueeze(-2)).diagonal(0, -2, -1).add_(1 - ones)
    factors, swaps, _ = torch.linalg.lu_factor_ex(block)
    if not (factors.diagonal(0, -2, -1).abs().amin(-1) > 1e-10).any():
        return False
    entries.baddbmm_(down, portable.lu_solve(factors, swaps, across), alpha=-1)
    columns = columns + n
    labels.scatter_(-1, rows, columns.where(wanted, rows)).scatter_(-1, columns, rows.where(wanted, columns))
    return True


def _optimise(entries: Tensor, labels: Tensor, shape: tuple[int, int], limit: int, dual: bool) -> bool:
    """Pivot in place until the last row, or if `dual` the last column, has no negative entry.

    Returns whether any element got there within about `limit` pivots.
    """
    pivots = _Pivots(entries, labels, shape, dual)
    block = _PIVOTS_BETWEEN_TESTS if entries.is_cpu else _PIVOTS_BETWEEN_SYNCS
    for made in range(0, limit, block):
        unfinished = pivots.unfinished().nonzero().squeeze(-1)
        if len(unfinished) < 0.7 * len(entries):
            if len(unfinished):
                rest = entries.index_select(0, unfinished), labels.index_select(0, unfinished)
                _optimise(*rest, shape, limit - made, dual)
                entries.index_put_((unfinished,), rest[0])
                labels.index_put_((unfinished,), rest[1])
            return True
        for _ in range(block):
            pivots.make()
    return not pivots.unfinished().all()


class _Pivots:
    """The dual method is the primal one on the transpose, with the signs reversed."""

    def __init__(self, entries: Tensor, labels: Tensor, shape: tuple[int, int], dual: bool) -> None:
        self._labels = labels.unsqueeze(-1).split_with_sizes(shape, -2)[:: -1 if dual else 1]
        self._entries = entries = entries.mT if dual else entries
        n, m = shape[:: -1 if dual else 1]
        self._height, self._costs, self._values = n, entries[:, -1:, :m], entries[:, :n, -1:]
        self._body = entries[:, :n, :m]
        self._sign = entries.new_full((), -1 if dual else 1)
        self._noise = entries.new_full((), -(torch.finfo(entries.dtype).eps ** 0.9))
        self._one, self._never = self._sign.abs(), entries.new_full((), torch.inf)
        # The steepest edge saves a third of the pivots or more, but doubles the passes over memory.
        self._steepest = entries.dtype == torch.float64

    def unfinished(self) -> Tensor:
        return self._costs.amin((-2, -1)) < self._noise

    def make(self) -> None:
        """One exchange in place, where there is one to make."""
        entries, (size, height, width) = self._entries, self._entries.shape
        costs = self._costs
        if self._steepest:
            costs = costs / (self._body * self._body).sum(-2, True).add_(self._one).sqrt_()
        cost, entering = costs.min(-1, keepdim=True)
        column = entries.gather(-1, entering.expand(size, height, 1))
        ratios = column[:, : self._height] / self._values.clamp(min=1e-12).mul_(self._sign)
        ratio, leaving = ratios.max(-2, keepdim=True)
        row = entries.gather(-2, leaving.expand(size, 1, width))
        pivot = row.gather(-1, entering)
        improved = torch.maximum(cost, ratio.neg_()) < self._noise
        # With these two entries changed, one rank-one update also rewrites the pivot's own row and column.
        column.scatter_(-2, leaving, pivot - self._sign)
        row.scatter_(-1, entering, pivot + self._sign).div_(pivot.where(improved, self._never))
        entries.addcmul_(column, row, value=-1)
        of_rows, of_columns = self._labels
        out, into = of_rows.gather(-2, leaving), of_columns.gather(-2, entering)
        of_rows.scatter_(-2, leaving, into.where(improved, out))
        of_columns.scatter_(-2, entering, out.where(improved, into))
