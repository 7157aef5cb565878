"""A game tree in which each player pays the temperature times their dilated KL divergence from a reference.

That is the sum over information sets of KL(b ‖ p) for the behaviour b there, weighted by the player's own
probability of reaching the set. Without a reference p is 1, which makes it the dilated entropy of Hoda,
Gilpin, Peña and Sandholm (2010). Logits are the logarithms of b.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchpp._batch import dot, norm, take, widen
from torchpp._problems.matrix.smooth import FORBIDDING, NEGLIGIBLE, divergence
from torchpp._problems.task import Certificate, Claim, Kind, Triple
from torchpp._problems.trees.logit_system import TreeFactoriser, TreeLogitSystem
from torchpp._problems.trees.task import TreeTask
from torchpp._problems.trees.treeplex import gather


@dataclass(frozen=True, kw_only=True)
class SmoothTreeTask(TreeTask):
    """It has exactly one solution. The term has no Euclidean resolvent, so no method that needs one fits."""

    kind = Kind.SMOOTH_TREE
    sign = 1

    temperature: Tensor
    """`(batch, 1)`, in the widest dtype."""
    log_reference: Tensor | None
    """log p, likewise `(batch, d)`."""

    @cached_property
    def tilt(self) -> Tensor | None:
        """−t·log p. A reference only adds this cost to each action of a game that has none."""
        if self.log_reference is None:
            return None
        # No subtree's payoffs and entropy together can make up for the limit.
        t, most = self.temperature, self.payoffs.values.abs().sum()
        return (-t * self.log_reference).minimum(FORBIDDING * (most + t * self.plans.size))

    @cached_property
    def stakes(self) -> Tensor:
        """For each sequence, the largest payoff entry that follows any action of its information set."""
        payoffs, plans = self.payoffs, self.plans
        sequences, sizes = torch.cat([payoffs.rows, payoffs.shape[0] + payoffs.columns]), payoffs.values.abs()
        most = sizes.new_zeros(plans.size).scatter_reduce_(0, sequences, sizes.repeat(2), "amax")
        for level in reversed(plans.levels):
            most.scatter_reduce_(0, plans.above[level.sequences], most[level.sequences], "amax")
        return -plans.groups.spread(plans.groups.least(-most[None]))

    @cached_property
    def factoriser(self) -> TreeFactoriser:
        return TreeFactoriser(self)

    def subset(self, index: Tensor) -> Self:
        t, logs = self.temperature[index], take(self.log_reference, index)
        return replace(super().subset(index), temperature=t, log_reference=logs)

    def is_variational_inequality(self) -> bool:
        return False

    def scale(self) -> Tensor:
        """An error in the payoffs, divided by the temperature, is one in the log-probabilities."""
        return self.temperature.clamp(max=self.payoffs.spread or torch.inf)

    def costs(self, z: Tensor) -> Tensor:
        """The losses, and what the reference adds to them."""
        return self.losses(z) if self.tilt is None else self.losses(z) + self.tilt

    def conditional(self, logs: Tensor) -> Tensor:
        return logs - gather(logs, self.plans.above)

    def system_at(self, z: Tensor) -> TreeLogitSystem:
        return TreeLogitSystem(self, self.factoriser, z, self.plans.behaviour(z), self.temperature)

    def repair(self, z: Tensor) -> Tensor:
        """Without the forbidden actions. A set that has no others is played as the reference is."""
        if self.log_reference is not None:
            z = z.clamp(min=0).masked_fill(self.log_reference.isinf(), 0)
            z = z.where(self.plans.totals(z) != 0, self.log_reference.exp())
        return super().repair(z)

    def logits_of(self, z: Tensor) -> Tensor:
        return self.plans.behaviour(z).log().clamp(min=2 * NEGLIGIBLE)

    def imbalance(self, logits: Tensor, costs: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """The advantages under costs + t·logits, and the logits with negligible ones set to make them 0."""
        plans = self.plans
        reach = plans.log_plan(logits)
        # Elsewhere the test would cost a sync.
        if reach.is_cpu and reach.amin() >= NEGLIGIBLE:
            return plans.advantages(logits.exp(), torch.addcmul(costs, t, logits)), logits
        unreached = gather(reach, plans.above) < NEGLIGIBLE
        logits = plans.soft_response(costs / t).where(unreached, logits)
        residual = plans.advantages(logits.exp(), torch.addcmul(costs, t, logits))
        implied = logits - residual / t
        negligible = logits.maximum(implied) < NEGLIGIBLE
        return residual.masked_fill(negligible | unreached, 0), implied.where(negligible, logits)

    def sum_sizes(self, z: Tensor, logits: Tensor, t: Tensor) -> Tensor:
        """The size of the sums behind each action's advantage, which sets its rounding."""
        behaviour, own = logits.exp(), self.payoffs.absolute_losses(z) + t * (1 - logits)
        sizes = self.plans.pass_up(behaviour, own if self.tilt is None else own + self.tilt)
        return sizes + self.plans.totals(behaviour * sizes)

    def claim_at(self, z: Tensor) -> Claim:
        y = self.nearest_plan(z)
        y = y if self.log_reference is None else self.repair(y)
        return Claim(Triple.exact(y, self.imbalance(self.logits_of(y), self.costs(y), self.temperature)[0]))

    def certify(self, claim: Claim) -> Certificate:
        """Any v will do: v − F(y) is an ε-subgradient of the term, for ε the gap under the losses F − v."""
        t, dtype, plans = self.temperature, self.anchor.dtype, self.plans
        # The certificate is for the point that the user gets, so round first.
        y = self.repair(widen(claim.triple.y)).to(dtype)
        z = y if dtype == t.dtype else self.repair(widen(y))
        losses, eps = self.losses(z), torch.finfo(dtype).eps
        costs = losses if self.tilt is None else losses + self.tilt
        # Rounding errors are moved from v into ε, where they are squared.
        sizes = self.sum_sizes(z, self.logits_of(z), t)
        v = claim.triple.v.masked_fill(claim.triple.v.abs() <= 8 * eps * sizes, 0).to(dtype)
        # A gap is t times the dilated divergence from the best response.
        best = plans.soft_response(torch.cat([costs / t, (costs - v) / t])).unflatten(0, (2, -1))
        gap, epsilon = t * divergence(z, gather(z, plans.above).log() + best)
        # The gap bounds t times the KL divergence from the solution, and Pinsker's inequality each entry.
        radius = plans.size**0.5 * ((gap / (2 * t)).sqrt() + 4 * eps)
        return Certificate(
            Triple(y, v, epsilon.to(dtype)),
            error=norm(widen(v)).maximum(epsilon),
            scale=self.scale(),
            # A penalty inflates the sizes at a point that meets it.
            rounding=dot(z, (eps * sizes.minimum(1e4 * (self.payoffs.unit + t))).square()) / t,
            distance_bound=(norm(z - self.anchor) - radius).nan_to_num(0.0).clamp(min=0),
            value=dot(self.split(z)[1], self.split(losses)[1]) + self.payoffs.offset,
            gap=gap,
            shortfall=torch.zeros_like(epsilon),
        )
