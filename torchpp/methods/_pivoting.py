"""A guess at the supports of many small games, by the simplex method on all of them at once."""

import torch
from torch import Tensor

from torchpp._problems.matrix_task import MatrixTask

_PIVOTS_BETWEEN_LOOKS = 4


def suits_pivoting(game: MatrixTask) -> bool:
    """A pivot is one pass over the payoffs, far cheaper than a batch of tiny factorisations."""
    return len(game.anchor) >= 16 and min(game.table.shape) <= 48 and sum(game.table.shape) <= 160


def guess_support(game: MatrixTask) -> Tensor:
    """The last basis of  max Σy,  (A + shift)·y ≤ 1,  y ≥ 0.  Float32 will do, since the guess is checked."""
    (n, m), size = game.table.shape, len(game.anchor)
    payoffs, spread = game.table.entries(), game.table.extent.spread.unsqueeze(-1)
    tableau = payoffs.new_ones(size, n + 1, m + 1, dtype=torch.float32)
    tableau[:, :n, :m] = payoffs / spread.where(spread > 0, 1.0) + 1.5
    tableau[:, n, :m], tableau[:, n, m] = -1, 0
    # The action that each row of the tableau stands for, then each column.
    labels = torch.arange(n + m, device=payoffs.device).repeat(size, 1)
    final, active = labels.clone(), torch.arange(size, device=payoffs.device)
    for _ in range(2 * (n + m) // _PIVOTS_BETWEEN_LOOKS + 1):
        for _ in range(_PIVOTS_BETWEEN_LOOKS):
            improved = _pivot(tableau, labels)
        final[active] = labels
        keep = improved.squeeze(-1).nonzero().squeeze(-1)
        if not len(keep):
            break
        if len(keep) < 0.8 * len(active):
            tableau, labels, active = tableau[keep], labels[keep], active[keep]
    basic = torch.zeros_like(final, dtype=torch.bool).scatter_(-1, final[:, :n], True)
    return torch.cat([~basic[:, :n], basic[:, n:]], -1)


def _pivot(tableau: Tensor, labels: Tensor) -> Tensor:
    """One exchange in place, by Dantzig's rule. Returns where there was one to make."""
    size, n, m = len(tableau), tableau.shape[-2] - 1, tableau.shape[-1] - 1
    cost, entering = tableau[:, n, :m].min(-1, keepdim=True)
    column = tableau.gather(-1, entering.unsqueeze(-1).expand(size, n + 1, 1)).squeeze(-1)
    leaving = (column[:, :n] / tableau[:, :n, m].clamp(min=1e-9)).max(-1, keepdim=True).indices
    row = tableau.gather(-2, leaving.unsqueeze(-1).expand(size, 1, m + 1)).squeeze(-2)
    pivot = row.gather(-1, entering)
    improved = (cost < -1e-7) & (pivot > 1e-7)
    # With these two entries changed, one rank-one update also rewrites the pivot's own row and column.
    column.scatter_(-1, leaving, pivot - 1)
    row.scatter_(-1, entering, pivot + 1).mul_(pivot.reciprocal().where(improved, 0.0))
    tableau.addcmul_(column.unsqueeze(-1), row.unsqueeze(-2), value=-1)
    places = torch.cat([leaving, (entering + n).where(improved, leaving)], -1)
    labels.scatter_(-1, places, labels.gather(-1, places.flip(-1)))
    return improved
