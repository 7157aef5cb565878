"""A matrix game in which each player pays the temperature times their KL divergence from a reference."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchpp._batch import dot, norm, take, widen
from torchpp._problems.matrix.logit_system import LogitSystem, with_entries
from torchpp._problems.matrix.tables.dense import DenseTable
from torchpp._problems.matrix.task import MatrixTask
from torchpp._problems.task import Certificate, Claim, Kind, Triple
from torchpp.terms._entropy import _EntropyResolvent

NEGLIGIBLE = -60.0
"""An action with a lower log-probability changes no sum."""
FORBIDDING = 1e3
"""A cost of this many times the temperature plus the payoffs' range makes a probability underflow to 0."""


def normalise_weights(log_weights: Tensor | None, rows: int) -> Tensor | None:
    """Each player's reference log-probabilities."""
    if log_weights is None:
        return None
    return torch.cat([log_weights[:, :rows].log_softmax(-1), log_weights[:, rows:].log_softmax(-1)], -1)


def tilt_of(game: MatrixTask) -> Tensor | None:
    return game.tilt if isinstance(game, SmoothTask) else None


def costs(game: MatrixTask, z: Tensor) -> Tensor:
    """The losses, and what the reference adds to them."""
    tilt = tilt_of(game)
    return game.losses(z) if tilt is None else game.losses(z) + tilt


def normalise(game: MatrixTask, logits: Tensor) -> Tensor:
    """Each player's log-probabilities."""
    return torch.cat([part.log_softmax(-1) for part in game.split(logits)], -1)


def imbalance(game: MatrixTask, logits: Tensor, losses: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """F + t·log z, levelled, and the logits with those of negligible actions chosen to make it zero."""
    residual = game.level(logits.exp(), torch.addcmul(losses, t, logits))
    implied = logits - residual / t
    negligible = logits.maximum(implied) < NEGLIGIBLE
    return residual.masked_fill(negligible, 0), implied.where(negligible, logits)


def sum_sizes(game: MatrixTask, z: Tensor) -> Tensor:
    """The size of the sums behind each action's levelled loss, which sets its rounding. For a dense table."""
    assert isinstance(game.table, DenseTable)
    sizes = torch.cat(game.table.absolute_products(*game.split(z)), -1)
    return sizes + game.totals(z * sizes)


def divergence(z: Tensor, logits: Tensor) -> Tensor:
    """KL(z ‖ exp(logits)), as a sum of non-negative terms so that a small one keeps its digits."""
    ratio = logits - z.log()
    far = (logits.exp() - z) - (z * ratio).where(z > 0, 0.0)
    return (z * (ratio.expm1() - ratio)).where(ratio.abs() < 1, far).sum(-1, keepdim=True)


@dataclass(frozen=True, kw_only=True)
class SmoothTask(MatrixTask):
    """0 ∈ F(z) + t·∂(Σ z log(z/p)) on the two simplices. It has exactly one solution."""

    kind = Kind.SMOOTH

    temperature: Tensor
    """`(batch, 1)`, in the widest dtype."""
    log_reference: Tensor | None = None
    """log p, likewise `(batch, d)`. None if it is uniform."""

    @cached_property
    def tilt(self) -> Tensor | None:
        """−t·log p. A reference only adds this cost to each action of a game that has none."""
        if self.log_reference is None:
            return None
        t = self.temperature
        return (-t * self.log_reference).minimum(FORBIDDING * (self.table.extent.spread + t))

    def subset(self, index: Tensor) -> Self:
        t, logs = self.temperature[index], take(self.log_reference, index)
        return replace(super().subset(index), temperature=t, log_reference=logs)

    def resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        weight = widen(step) * self.temperature
        shifted = widen(z) if self.log_reference is None else widen(z) + weight * self.log_reference
        parts = [_EntropyResolvent.apply(part, weight) for part in self.split(shifted)]
        return torch.cat(parts, -1).to(z.dtype)

    def is_variational_inequality(self) -> bool:
        return False

    def scale(self) -> Tensor:
        """An error in the payoffs, divided by the temperature, is one in the log-probabilities."""
        spread = self.table.extent.spread
        return self.temperature.minimum(spread).where(spread > 0, self.temperature)

    def conditional(self, logs: Tensor) -> Tensor:
        return logs

    def system_at(self, z: Tensor) -> LogitSystem:
        return LogitSystem(with_entries(self), z, self.temperature)

    def as_strategies(self, z: Tensor) -> Tensor:
        z = super().as_strategies(z)
        return z if self.log_reference is None else self.repair(z)

    def repair(self, z: Tensor) -> Tensor:
        """Without the forbidden actions. A player who has no others plays the reference."""
        if self.log_reference is not None:
            z = z.clamp(min=0).masked_fill(self.log_reference.isinf(), 0)
            z = z.where(self.totals(z) != 0, self.log_reference.exp())
        return super().repair(z)

    def claim_at(self, z: Tensor) -> Claim:
        y = self.as_strategies(z)
        logits = y.log().clamp(min=2 * NEGLIGIBLE)
        return Claim(Triple.exact(y, imbalance(self, logits, costs(self, y), self.temperature)[0]))

    def certify(self, claim: Claim) -> Certificate:
        """Any v will do: v − F(y) is an ε-subgradient of t·Σ y log y for ε = t·KL(y ‖ softmax((v − F)/t))."""
        t, dtype = self.temperature, self.anchor.dtype
        y = self.repair(widen(claim.triple.y)).to(dtype)
        z = widen(y) / self.totals(widen(y))
        losses, eps = self.losses(z), torch.finfo(dtype).eps
        tilted = losses if self.tilt is None else losses + self.tilt
        regrets, size = self.regrets(tilted), self.size_at(z, tilted)
        # Rounding errors are moved from v into ε, where they are squared.
        sizes = sum_sizes(self, z) if isinstance(self.table, DenseTable) else size
        v = claim.triple.v.masked_fill(claim.triple.v.abs() <= 8 * eps * (sizes + 4 * t), 0).to(dtype)
        epsilon = t * divergence(z, normalise(self, (v - regrets) / t))
        gap = t * divergence(z, normalise(self, -regrets / t))
        # By strong convexity and Pinsker's inequality, the solution is within this distance of y.
        radius = (gap / t).sqrt() + 4 * eps
        return Certificate(
            Triple(y, v, epsilon.to(dtype)),
            error=norm(widen(v)).maximum(epsilon),
            scale=self.scale(),
            # A masked action inflates the size at a point that plays it.
            rounding=(eps * (size.minimum(1e4 * self.table.extent.unit) + t)).square() / t,
            distance_bound=(norm(z - self.anchor) - radius).nan_to_num(0.0).clamp(min=0),
            value=self.sign * (dot(self.split(z)[1], self.split(losses)[1]) + self.table.extent.offset),
            gap=gap,
            shortfall=torch.zeros_like(epsilon),
        )
