"""The first interior-point steps on a matrix game: in float32, with no anchor, and in few PyTorch calls.

They need only estimate the support. Vectors are rows, with the smaller player's part first.
"""

from typing import NamedTuple

import torch
from torch import Tensor, baddbmm

from torchpp._batch import widen
from torchpp._linalg.ordered import kth_smallest
from torchpp._linalg.schur import Cholesky, lower_product
from torchpp._problems.matrix.task import MatrixTask
from torchpp.methods._interior.crossover.packing import Packing

_TO_BOUNDARY = 0.99
"""The share of the way to the boundary that a step may go."""


class Float32Path(NamedTuple):
    payoffs: Tensor
    """B, with no more rows than columns."""
    pair: Tensor
    """The variables and their slacks, `(batch, 2, n + m)`."""
    previous: Tensor
    change: Tensor
    """The relative change of each variable in a pure Newton step: 0 on the support, else −1."""
    gap: Tensor
    going: Tensor


def _enough(payoffs: Tensor) -> float:
    """The gap from which pivots are cheaper than more steps."""
    return 0.03 / payoffs.shape[-2] if pivots_are_dear(payoffs) else _rough(payoffs) / 4


def _rough(payoffs: Tensor) -> float:
    """The gap from which pivots may succeed."""
    return 1.6 / max(payoffs.shape[-2], 200)


def pivots_are_dear(payoffs: Tensor) -> bool:
    """A large game needs about 50 pivots, and on a GPU two of them take as many launches as a step."""
    return payoffs.shape[-2] > 330 and not payoffs.is_cpu


def begin(game: MatrixTask, packing: Packing, z: Tensor, losses: Tensor) -> Float32Path:
    """From the uniform strategies z."""
    (n, m), payoffs = game.table.shape, game.table.entries()
    # About this many actions are played in a random game.
    played = max(1, n * m // (n + m))
    parts = game.split(losses / packing.size)
    excess = torch.cat([part - kth_smallest(part, played) for part in parts], -1)
    # A smooth positive part, whose rounded corner is about as wide as the losses differ.
    width = excess.abs().sum(-1, True).mul_(2 / (n + m)).clamp_min_(0.05)
    slack = excess.hypot(width).add_(excess).mul_(0.5)
    pair = torch.stack([z, slack], -2).float()
    payoffs = packing.write(payoffs, torch.empty_like(payoffs, dtype=torch.float32))
    if n > m:
        payoffs, pair = (2.25 - payoffs).mT.contiguous(), pair.roll(m, -1)
    gap = torch.ones_like(pair[:, :1, :1])
    return Float32Path(payoffs, pair, pair, torch.zeros_like(pair[:, :1]), gap, gap > 0)


def step(path: Float32Path) -> Float32Path:
    """Mehrotra's predictor and corrector."""
    payoffs, pair, sizes = path.payoffs, path.pair, path.payoffs.shape[-2:]
    z, slack = pair.split_with_sizes((1, 1), -2)
    (x, y), (weights_x, weights_y) = z.split_with_sizes(sizes, -1), (z / slack).split_with_sizes(sizes, -1)
    weighted = (payoffs * weights_y).mT
    gram = lower_product(payoffs, weighted)
    gram.diagonal(0, -2, -1).add_(weights_x.reciprocal().squeeze(-2))
    factor = Cholesky(gram)

    def change_for(r: Tensor, s: Tensor) -> Tensor:
        dx = factor.solve(baddbmm(r, s, weighted))
        return torch.cat([dx, baddbmm(s, dx, payoffs, alpha=-1).mul_(weights_y)], -1).div_(z)

    # Numbers as tensors spare each call a conversion.
    one = torch.ones_like(path.gap)
    descent = baddbmm(one, y, payoffs.mT, beta=-1), baddbmm(one, x, payoffs, alpha=-1)
    change = change_for(*descent)
    kept, products = change + one, z * slack
    longest = torch.maximum(kept, -change).amax(-1, True).maximum(one)
    before = products.sum(-1, True)
    centre = (one - longest.reciprocal_()).pow_(3).mul_(before)
    target = (change * kept).addcdiv_(centre, products, value=1 / sum(sizes))
    dz = change_for(*torch.cat(descent, -1).addcmul_(target, slack).split_with_sizes(sizes, -1))
    move = torch.cat([dz, target.sub_(dz).sub_(one)], -2)
    new = pair.addcdiv(pair * move, move.amin((-2, -1), True).clamp_max_(-_TO_BOUNDARY), value=-_TO_BOUNDARY)
    gap = new.prod(-2, True).sum(-1, True)
    # A failed factorisation shows as a gap that is NaN or no smaller.
    moved = path.going & (gap < before)
    going = moved & (gap > _enough(payoffs))
    return Float32Path(
        payoffs,
        new.where(moved, pair),
        pair,
        change.where(moved, path.change),
        gap.where(moved, before),
        going,
    )


def identifies_support(path: Float32Path) -> Tensor:
    return path.gap.squeeze(-1) <= _rough(path.payoffs)


def in_game_order(game: MatrixTask, rows: Tensor) -> tuple[Tensor, ...]:
    """The rows of a path's `pair` or `change`, in the widest dtype."""
    n, m = game.table.shape
    return widen(rows.roll(n, -1) if n > m else rows).unbind(-2)
