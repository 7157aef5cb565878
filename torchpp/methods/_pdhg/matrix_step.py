"""The PDHG step on two simplices, and its step sizes. Vectors are `(batch, runs, length)`."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import norm
from torchpp._linalg.ordered import must_be_ordered, running_sum
from torchpp._problems.matrix.task import MatrixTask

_POWER_STEPS = 12
_MOST_IMBALANCE = 1e4
"""How far either player's step may be from the geometric mean of the two."""
_MOST_SORTED = 600
"""With more entries than this, a CPU takes longer to sort them than to make Newton's sweeps."""


class MatrixPlayer(NamedTuple):
    iterate: Tensor
    point: Tensor
    """The image of the previous iterate under one PDHG step: a strategy."""
    origin: Tensor
    """The point of the last restart, which Halpern's iteration is drawn to."""
    step: Tensor
    rho: Tensor
    """ρ, the weight of ‖z − x₀‖²/2 in this player's loss."""
    anchor: Tensor
    threshold: Tensor
    """What the last projection on the simplex subtracted."""
    anchor_share: Tensor | None = None
    """How far ρ moves a step's end towards the anchor. It is worked out again in each period."""

    def anchored(self) -> "MatrixPlayer":
        weight = self.step * self.rho
        return self._replace(anchor_share=weight / (weight + 1))


Advance = Callable[[MatrixPlayer, Tensor, Tensor, int, int], tuple[MatrixPlayer, Tensor]]


def advance(
    player: MatrixPlayer,
    payoffs: Tensor,
    weight: Tensor,
    sign: int,
    sweeps: int,
    shares: Tensor | None = None,
) -> tuple[MatrixPlayer, Tensor]:
    """Half a step, for the player who gains sign·payoffs. Also returns the reflected point, for the other."""
    target = player.iterate.addcmul(payoffs, player.step, value=sign)
    if player.anchor_share is not None:
        target.lerp_(player.anchor, player.anchor_share)
    if shares is None:
        threshold = _threshold_by_newton(target, player.threshold, sweeps)
    else:
        threshold = _threshold_by_sorting(target, shares)
    point = target.sub_(threshold).relu_()
    reflected = player.iterate.lerp(point, 2.0)
    iterate = reflected.lerp(player.origin, weight)
    # torch 2.5 cannot compile `_replace`.
    fixed = player.origin, player.step, player.rho, player.anchor
    return MatrixPlayer(iterate, point, *fixed, threshold, player.anchor_share), reflected


def shares_for_sorting(longer: Tensor) -> Tensor | None:
    """The rows 1/k and −1/k for k = 1, 2, …, if sorting pays. It takes 4 calls, and two sweeps take 17."""
    if must_be_ordered(longer) or (longer.is_cpu and longer.numel() > _MOST_SORTED):
        return None
    shares = torch.arange(1, longer.shape[-1] + 1, dtype=longer.dtype, device=longer.device).reciprocal_()
    return torch.stack([shares, -shares])


def _threshold_by_sorting(target: Tensor, shares: Tensor) -> Tensor:
    """The greatest (sum of the k largest entries − 1)/k."""
    share, negated = shares[:, : target.shape[-1]].unbind()
    return negated.addcmul(running_sum(target.sort(-1, descending=True).values), share).amax(-1, keepdim=True)


def _threshold_by_newton(target: Tensor, last: Tensor, sweeps: int) -> Tensor:
    """From the last threshold, it is exact in a sweep or two."""
    threshold = last.minimum(target.amax(-1, keepdim=True) - 1 / target.shape[-1])
    for _ in range(sweeps):
        point = (target - threshold).relu_()
        total = point.sum(-1, keepdim=True)
        threshold = threshold.addcdiv(total - 1, point.sign_().sum(-1, keepdim=True).clamp_(min=1))
    return threshold


def estimate_norm(game: MatrixTask) -> Tensor:
    """‖A‖ without the dominated actions and without row and column means, which the simplices ignore."""
    dtype, dominated = game.anchor.dtype, game.table.extent.dominated.unsqueeze(-2)
    even = game.uniform(~game.table.extent.dominated).to(dtype).unsqueeze(-2)
    rows, columns = zip(game.split(dominated), game.split(even), strict=True)

    def centre(z: Tensor, dominated: Tensor, even: Tensor) -> Tensor:
        z = z.masked_fill(dominated, 0)
        return z.addcmul_(z.sum(-1, keepdim=True), even, value=-1)

    def shrink(z: Tensor) -> Tensor:
        return z / z.abs().amax(-1, keepdim=True).clamp_(min=torch.finfo(dtype).tiny)

    # A fixed direction with no pattern, which leaves the random generators alone.
    counts = torch.arange(1, game.table.shape[1] + 1, dtype=dtype, device=even.device)
    y = centre(counts.square().cos(), *columns)
    for _ in range(_POWER_STEPS):
        game.calls.count += 1
        x = shrink(centre(game.table.row_payoffs(shrink(y)), *rows))
        y = centre(game.table.column_payoffs(x), *columns)
    unit = game.table.extent.unit.unsqueeze(-1).to(dtype)
    # The power method approaches the norm from below.
    return (1.03 * norm(y) / norm(x).clamp(min=1)).maximum(1e-2 * unit.where(unit > 0, 1.0))


def restarted(
    x: MatrixPlayer, y: MatrixPlayer, moves: list[Tensor], coupling: Tensor
) -> tuple[list[MatrixPlayer], Tensor]:
    """The players as a restart would leave them, and where their present steps are unstable."""
    lengths = [torch.linalg.vector_norm(move, dim=-1, keepdim=True) for move in moves]
    step, noise = x.step.sqrt() * y.step.sqrt(), 1e3 * torch.finfo(x.step.dtype).eps
    # A quotient above 1/step proves the estimate of the norm too small.
    quotient = (coupling.abs() / (lengths[0] * lengths[1])).nan_to_num(0.0, 0.0)
    unstable = (quotient * step > 0.995) & (torch.minimum(*lengths) > noise)

    # The player who travelled further gets the longer step.
    travel = [torch.linalg.vector_norm(each.point - each.origin, dim=-1, keepdim=True) for each in (x, y)]
    ratio = x.step / step
    balanced = (ratio * travel[0] / travel[1]).sqrt().clamp(1 / _MOST_IMBALANCE, _MOST_IMBALANCE)
    ratio = balanced.where(torch.minimum(*travel) > noise, ratio)
    step = torch.where(unstable, (0.9 / quotient).maximum(0.5 * step), step)
    return [
        each._replace(
            iterate=each.point, origin=each.point, step=new, threshold=each.threshold * new / each.step
        )
        for each, new in ((x, step * ratio), (y, step / ratio))
    ], unstable
