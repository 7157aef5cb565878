"""The PDHG step on a tree. As a saddle problem with bounds only, it needs no pass over the tree."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpp._linalg.sparse import apply, compress_unsorted
from torchpp._problems.trees.task import TreeTask
from torchpp._problems.trees.treeplex import Treeplex


class Side(NamedTuple):
    """One player's variables: their plan, then the multipliers of the opponent's equations."""

    sequences: int
    matrix: Tensor
    sizes: Tensor
    """The absolute values of the matrix."""

    def gain(self, other: Tensor) -> Tensor:
        """The gradient of this player's payoff, given the other's variables."""
        gain = apply(self.matrix, other)
        # Only the root's equation has a right-hand side.
        gain[..., self.sequences] -= 1
        return gain

    def lift(self, plan: Tensor, multipliers: float = 0.0) -> Tensor:
        return torch.nn.functional.pad(plan, (0, self.matrix.shape[0] - self.sequences), value=multipliers)

    def steps(self, own: Tensor, other: Tensor) -> Tensor:
        """A step for each variable, from positive weights on both sides. Schur's test makes any stable."""
        return 0.99 * own / apply(self.sizes, other)


@dataclass(frozen=True)
class Saddle:
    """max over x ≥ 0 and q, min over y ≥ 0 and p, of  xᵀAy/unit − pᵀ(E₁x − e) + qᵀ(E₂y − e)."""

    x: Side
    y: Side
    unit: float

    @classmethod
    def of(cls, game: TreeTask) -> Self:
        payoffs, (first, second) = game.payoffs, game.players
        (n, m), sizes = payoffs.shape, payoffs.values.abs()
        unit = sizes[sizes > 0].median().item() if sizes.any() else 1.0
        (sets_x, moves_x, signs_x), (sets_y, moves_y, signs_y) = _equations(first), _equations(second)
        rows = torch.cat([payoffs.rows, moves_x, n + sets_y])
        columns = torch.cat([payoffs.columns, m + sets_x, moves_y])
        values = torch.cat([payoffs.values / unit, -signs_x, signs_y]).to(game.anchor.dtype)
        height, width = n + second.groups.sets, m + first.groups.sets
        x = compress_unsorted(rows, columns, values, (height, width))
        y = compress_unsorted(columns, rows, -values, (width, height))
        return cls(Side(n, x, x.abs()), Side(m, y, y.abs()), unit)


def _equations(plans: Treeplex) -> tuple[Tensor, Tensor, Tensor]:
    """The entries of E: a set's actions add up to the sequence that leads to it, or to 1 at the root."""
    owner, parents = plans.groups.owner, plans.parents[1:]
    sets = torch.cat([owner, torch.arange(1, plans.groups.sets, device=owner.device)])
    sequences = torch.cat([torch.arange(plans.size, device=owner.device), parents])
    return sets, sequences, torch.cat([torch.ones_like(owner), -torch.ones_like(parents)])


class TreePlayer(NamedTuple):
    iterate: Tensor
    point: Tensor
    """The image of the previous iterate under one PDHG step."""
    origin: Tensor
    """The point of the last restart, which Halpern's iteration is drawn to."""
    travel: Tensor
    """A running geometric mean of how far each variable goes between restarts."""
    step: Tensor
    rho: Tensor
    """ρ, the weight of (z − x₀)²/2 in this player's loss."""
    anchor: Tensor
    lower: Tensor


def advance(player: TreePlayer, gain: Tensor, weight: Tensor) -> tuple[TreePlayer, Tensor]:
    """One player's half of a step. Also returns the reflected point, which the other player answers."""
    target = torch.addcmul(gain, player.rho, player.anchor).mul_(player.step).add_(player.iterate)
    point = target.div_((player.step * player.rho).add_(1)).clamp_(min=player.lower)
    reflected = player.iterate.lerp(point, 2.0)
    return TreePlayer(reflected.lerp(player.origin, weight), point, *player[2:]), reflected


def restarted(saddle: Saddle, x: TreePlayer, y: TreePlayer) -> list[TreePlayer]:
    """A tree's variables move at very different speeds, so those that went further get longer steps."""
    distances = [(each.point - each.origin).abs_() for each in (x, y)]
    typical = [each.square().mean(-1, keepdim=True).sqrt() for each in distances]
    joint = typical[0] + typical[1]
    measurable = joint > 100 * torch.finfo(joint.dtype).eps
    # The floor lets a variable that has been resting move again.
    a, b = (
        (player.travel * (distance + 0.03 * own.maximum(0.01 * joint)) / joint)
        .sqrt_()
        .where(measurable, player.travel)
        for player, distance, own in zip((x, y), distances, typical, strict=True)
    )
    return [
        each._replace(iterate=each.point, origin=each.point, travel=own, step=side.steps(own, other))
        for each, side, own, other in ((x, saddle.x, a, b), (y, saddle.y, b, a))
    ]
