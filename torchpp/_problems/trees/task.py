"""The operator and the certificates of a game tree."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchpp._batch import dot, widen
from torchpp._linalg.sparse import apply
from torchpp._problems.task import Claim, Kind, Triple
from torchpp._problems.trees.form import InformationSet
from torchpp._problems.trees.payoffs import TreePayoffs
from torchpp._problems.trees.projection import project_on_plans
from torchpp._problems.trees.treeplex import Treeplex
from torchpp._problems.zero_sum import LIKE_SIZES, ROUGH_GAP, ZeroSumTask

_DEVIATIONS = 3
"""Steps of Dinkelbach's method, which seldom needs more than two."""


@dataclass(frozen=True)
class TreeTask(ZeroSumTask):
    kind = Kind.TREE

    payoffs: TreePayoffs
    information_sets: Sequence[Sequence[InformationSet]]
    plans: Treeplex
    """Both players' plans, joined."""

    @cached_property
    def players(self) -> tuple[Treeplex, ...]:
        return tuple(Treeplex.of([sets], self.anchor.device) for sets in self.information_sets)

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        n = self.payoffs.shape[0]
        return z[..., :n], z[..., n:]

    def losses(self, z: Tensor) -> Tensor:
        self.calls.count += 1
        return apply(self.payoffs.operator, widen(z))

    def operator(self, z: Tensor) -> Tensor:
        return self.losses(z).to(z.dtype)

    def project(self, z: Tensor) -> Tensor:
        return project_on_plans(self.plans, z)

    def short_step(self) -> Tensor:
        return torch.full_like(self.anchor[:, :1], 1 / (self.payoffs.spread or 1.0))

    def scale_at(self, z: Tensor) -> Tensor:
        """The size of the payoffs that z meets. The unit is a floor only as far as they are so large."""
        payoffs, size = self.payoffs, 2 * self.payoffs.magnitude(z)
        if payoffs.least is None:
            return size.clamp(payoffs.unit, payoffs.spread)
        floor = (LIKE_SIZES * size).clamp(payoffs.least, payoffs.unit)
        return size.maximum(floor).clamp(max=payoffs.spread)

    def certified_scale(self, z: Tensor, losses: Tensor, gap: Tensor) -> Tensor:
        """A scale for which gap ≤ tol·scale holds every deviation's gain to about tol times its own payoffs.

        Dinkelbach's method finds each player's deviation with the greatest ratio of the two.
        """
        payoffs, plans = self.payoffs, self.plans
        played = payoffs.magnitude(z)
        scale = (2 * played).clamp(payoffs.unit, payoffs.spread)
        if payoffs.least is None or not (close := gap < ROUGH_GAP * scale).any():
            return scale

        def by_player(vector: Tensor) -> Tensor:
            return torch.cat([part.sum(-1, keepdim=True).expand_as(part) for part in self.split(vector)], -1)

        sizes, regrets = payoffs.absolute_losses(z), plans.regrets(losses)
        # The value, from which the gains are measured, carries the rounding of the payoffs that are played.
        best_gain = by_player(z * regrets) - 16 * torch.finfo(z.dtype).eps * played
        ratio = torch.zeros_like(z)
        for _ in range(_DEVIATIONS):
            deviation = plans.repair(widen(plans.regrets(losses + ratio * sizes) == 0))
            gain, size = best_gain - by_player(deviation * regrets), by_player(deviation * sizes)
            ratio = ratio.maximum(gain / (size + payoffs.least))
        worst = ratio.amax(-1, keepdim=True)
        own = (LIKE_SIZES * gap / worst).where(gap > 0, self.scale_at(z))
        return scale.minimum(own).where(close, scale)

    def triple_at(self, z: Tensor) -> Triple:
        """Its v is how far the played actions are from being best."""
        return Triple.exact(z, self.plans.regrets(self.losses(z)).where(z > 0, 0.0))

    def nearest_plan(self, z: Tensor) -> Tensor:
        """The projection, except that a plan that is right but for rounding keeps its zeros."""
        z = widen(z)
        repaired = self.plans.repair(z)
        inside = (repaired - z).abs().amax(-1, keepdim=True) <= 8 * torch.finfo(self.anchor.dtype).eps
        return repaired if inside.all() else repaired.where(inside, self.project(z))

    def claim_at(self, z: Tensor) -> Claim:
        return Claim(self.triple_at(self.nearest_plan(z)))

    def regrets(self, losses: Tensor) -> Tensor:
        return self.plans.regrets(losses)

    def repair(self, z: Tensor) -> Tensor:
        return self.plans.repair(z)

    def split_witness(self, witness: Tensor) -> tuple[Tensor, Tensor]:
        return torch.minimum(*(part[:, :1] for part in self.split(witness))), self.repair(witness)

    def _measure(self, z: Tensor, losses: Tensor, gap: Tensor, value: Tensor) -> tuple[Tensor, ...]:
        scale = self.certified_scale(z, losses, gap)
        return scale, 8 * torch.finfo(self.anchor.dtype).eps * scale, value + self.payoffs.offset

    def _bound_error(self, z: Tensor, t: Tensor, opponent: Tensor, losses: Tensor) -> Tensor:
        size = self.scale_at(opponent)
        if self.payoffs.least is not None:
            size = size.maximum(dot(z, self.payoffs.absolute_losses(opponent)))
        # By convexity, a best response to the gradient at z covers any error in the projection.
        shortfall = dot(z, self.regrets(z - widen(self.anchor) + t * losses))
        return shortfall + 4 * torch.finfo(z.dtype).eps * t * size
