"""Select an equilibrium of a matrix game whose rows or columns are of very unlike size.

The central path leads to the middle of the equilibria whatever the scaling, and so shows every action that
any of them plays. Each player's optimal strategies are then a polytope with a known inner point, on which a
small barrier method minimises the objective. Equations are equilibrated at that point, so that a huge row
with a tiny probability keeps its digits.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import dot, times, widen
from torchpp._linalg import portable
from torchpp._problems.matrix.task import MatrixTask

_UNLIKE = 1e3
"""The ratio of the largest payoff to the typical one of some line, from which a table is badly scaled."""
_RANK_CUTOFF = 1e-12
"""Singular values of the equilibrated payoffs, whose norm is at most 1, count as zero below this."""
_RARE = 1e-9
"""A probability that the proof of nearness can do without."""
_LEAST_BARRIER = 1e-14
"""The last product of a slack and its multiplier. A weakly active constraint is met to its square root."""
_MOST_STEPS = 60
_TO_BOUNDARY = 0.99
"""The share of the way to the boundary that a step may go."""
_UNPLAYED_LOGIT = -30.0
"""What the witness may leave an unplayed action, whose probability then adds nothing to the entropy."""


def is_badly_scaled(game: MatrixTask) -> Tensor:
    """The payoffs of dominated actions, such as masked ones, may be as large as they like."""
    rows, columns = game.split(game.table.extent.dominated)
    sizes = game.table.entries().abs()
    largest = sizes.masked_fill(rows.unsqueeze(-1) | columns.unsqueeze(-2), 0).amax((-2, -1)).unsqueeze(-1)
    # Counting tells whether the median of a line's nonzero entries is small, and is faster than finding it.
    nonzero, large = sizes.sign(), sizes.mul_(_UNLIKE).ge_(largest.unsqueeze(-1))
    nonzero, large = (torch.cat([marks.sum(-1), marks.sum(-2)], -1) for marks in (nonzero, large))
    return ((nonzero > 0) & (nonzero >= 2 * large)).any(-1, keepdim=True)


class _Side(NamedTuple):
    """One player's optimal strategies x: those with xᵀ·payoffs ≥ 0, and = 0 on the opponent's support."""

    payoffs: Tensor
    """This player's, less the value."""
    centre: Tensor
    opponent: Tensor
    units: Tensor
    """A probability is this times the equilibrated variable. It is zero off the support."""
    inverse: Tensor
    """The pseudo-inverse of the payoffs on the two supports, taken when they are equilibrated."""
    normals: Tensor
    """An orthonormal basis of the equilibrated equations, padded with zeros."""


def select_on_face(game: MatrixTask, z: Tensor, support: Tensor, entropy: bool) -> tuple[Tensor, Tensor]:
    """The equilibrium nearest the anchor, or of greatest `entropy`, and a witness. Neither is checked.

    z is close to the end of the central path. A wrong `support` may give NaN.
    """
    sides = _sides(game, z, support)
    anchors = (None, None) if entropy else game.split(widen(game.anchor))
    (x, of_columns, least_x), (y, of_rows, least_y) = map(_select, sides, anchors)
    # A multiple of the centre changes nothing on the support, and keeps the other actions out.
    multipliers = torch.cat([of_rows, of_columns], -1)
    totals = game.totals(multipliers)
    t = 2 * (least_x + totals[:, -1:]).maximum(least_y + totals[:, :1]).maximum(least_x).maximum(least_y)
    centre = torch.cat([side.centre for side in sides], -1)
    return torch.cat([x, y], -1), multipliers.addcmul(t - totals, centre).clamp(min=0)


def _sides(game: MatrixTask, z: Tensor, support: Tensor) -> tuple[_Side, _Side]:
    z = z * support
    x, y = game.split(z / game.totals(z))
    value = dot(x, times(game.table.entries(), y))
    payoffs = game.table.entries() - value.unsqueeze(-1)
    sizes = payoffs.abs()
    of_rows, of_columns = times(sizes, y), times(sizes.mT, x)
    # Every line carries the rounding of the value.
    shared = dot(x, of_rows) + value.abs()
    shared = shared.where(shared > 0, 1.0)
    p, q = (x / (of_rows + shared)).sqrt(), (y / (of_columns + shared)).sqrt()
    scaled = (p.unsqueeze(-1) * payoffs * q.unsqueeze(-2)).nan_to_num(0.0, 0.0, 0.0)
    left, values, right = portable.svd(scaled)
    kept = (values > _RANK_CUTOFF).unsqueeze(-2)
    left, right = left * kept, right.mT * kept
    inverse = (q.unsqueeze(-1) * right / values.unsqueeze(-2).where(kept, 1.0)) @ (p.unsqueeze(-1) * left).mT
    for _ in range(3):
        x, y = x - times(inverse.mT, times(payoffs.mT, x)), y - times(inverse, times(payoffs, y))
    x, y = x / x.sum(-1, keepdim=True), y / y.sum(-1, keepdim=True)
    return _Side(payoffs, x, y, p, inverse, left), _Side(-payoffs.mT, y, x, q, -inverse.mT, right)


def _free_moves(side: _Side) -> Tensor:
    """A basis of the moves that keep the equations and the sum, padded with zeros."""
    played = side.units > 0
    counts = played.sum(-1, keepdim=True) - side.normals.any(-2).sum(-1, keepdim=True) - 1
    if (most := int(counts.amax())) <= 0:
        return side.normals[..., :0]
    total = side.units
    for _ in range(2):
        total = total - times(side.normals, times(side.normals.mT, total))
    normals = torch.cat([side.normals, torch.nn.functional.normalize(total, dim=-1, eps=0)[..., None]], -1)
    projector = torch.diag_embed(played.to(total.dtype)) - normals @ normals.mT
    values, vectors = portable.eigh(projector.nan_to_num(0.0, 0.0, 0.0))
    return side.units.unsqueeze(-1) * vectors[..., -most:] * (values[:, None, -most:] > 0.5)


def _slope(x: Tensor, anchor: Tensor | None) -> Tensor:
    return x.log().where(x > 0, _UNPLAYED_LOGIT) if anchor is None else x - anchor


def _select(side: _Side, anchor: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The strategy, its multipliers, and the least multiple of the opponent's centre to add to them."""
    payoffs, played = side.payoffs, side.units > 0
    x, weights = _minimise(side, anchor)
    of_bounds, multipliers = weights.split(list(payoffs.shape[-2:]), -1)
    # A huge line's rounding could let its rare action in. Keeping it out costs only its probability.
    slope = _slope(x, anchor) - of_bounds - (x < _RARE).to(x.dtype)
    for _ in range(3):
        unmet = slope - times(payoffs, multipliers)
        unmet = unmet - dot(x, unmet)
        multipliers = multipliers + times(side.inverse, unmet)
    regrets = -times(payoffs, side.opponent)
    keeps_out = (-unmet / regrets).where(~played & (regrets > 0), 0.0)
    keeps_sign = (-multipliers / side.opponent).where(side.opponent > 0, 0.0)
    return x, multipliers, torch.cat([keeps_out, keeps_sign], -1).amax(-1, keepdim=True)


def _minimise(side: _Side, anchor: Tensor | None) -> tuple[Tensor, Tensor]:
    """A primal-dual barrier method (Nocedal and Wright, chapter 19). Also returns the multipliers.

    The inequalities are the played actions' bounds, and then the opponent's unplayed actions.
    """
    x, played, moves = side.centre, side.units > 0, _free_moves(side)
    slack = torch.cat([x, times(side.payoffs.mT, x)], -1)
    bounding = torch.cat([played, side.opponent == 0], -1) & (slack > 0)
    if not moves.shape[-1]:
        return x, torch.zeros_like(slack)
    changes = torch.cat([moves, side.payoffs.mT @ moves], -2) * bounding.unsqueeze(-1)
    slack, count = slack.where(bounding, 1.0), bounding.sum(-1, keepdim=True)
    weights = 0.1 / slack
    for _ in range(_MOST_STEPS):
        product = dot(weights * bounding, slack) / count
        barrier = (0.1 * product).clamp(min=_LEAST_BARRIER)
        root = (x.rsqrt() if anchor is None else torch.ones_like(x)).where(played, 0.0)
        slope = _slope(x, anchor)
        # Newton's equations as least squares, which does not square their condition number.
        matrix = torch.cat([root.unsqueeze(-1) * moves, (weights / slack).sqrt().unsqueeze(-1) * changes], -2)
        descent = ((dot(x, slope) - slope) / root).where(played, 0.0)
        right = torch.cat([descent, barrier / (weights * slack).sqrt()], -1)
        step = times(portable.pinv(matrix.nan_to_num(0.0, 0.0, 0.0), rtol=1e-14), right)
        ds = times(changes, step)
        dw = (barrier - weights * ds) / slack - weights
        fall = torch.cat([-ds / slack, -dw / weights], -1).amax(-1, keepdim=True)
        length = _TO_BOUNDARY / fall.clamp(min=_TO_BOUNDARY)
        slack, weights = slack + length * ds, weights + length * dw
        x = slack[:, : x.shape[-1]].where(played, 0.0)
        if not (product > 1.1 * _LEAST_BARRIER).any():
            break
    return x, weights * bounding
