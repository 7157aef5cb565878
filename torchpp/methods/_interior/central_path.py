"""The interior-point method's state and step for a table."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchpp._batch import choose, dot, put, take, widen
from torchpp._problems.task import Claim, Triple
from torchpp._problems.zero_sum import ZeroSumTask
from torchpp.methods._base import Goal, Progress
from torchpp.methods._interior.mehrotra import Factored, mehrotra_step
from torchpp.methods._paper.relative_error import passes_relative_test

NEGLIGIBLE = 1e-14
"""A table's first level. With negligible regularisation, the path leads to the centre of the equilibria."""
LENGTHENING = 0.01
"""The factor on 1/λ when a resolvent is solved and is not yet the answer. Each costs several steps."""
_CLEAR_INDICATOR, _CLEAR_GAP = 0.3, 1e-3
"""The support counts as identified when each indicator is this far from ½, below this relative gap."""


class CentralPath(NamedTuple):
    goal: Goal
    z: Tensor
    slack: Tensor
    losses: Tensor
    scale: Tensor
    level: Tensor
    """1/λ as a fraction of the scale, for an anchor near the strategies."""
    anchor_size: Tensor
    """At least 1. A far anchor needs a longer step to have as small an effect."""
    restart: Tensor
    """The last z and slack that would suit the next level too, joined."""
    previous: Tensor
    indicator: Tensor
    """Tapia's: the share of each variable that a pure Newton step would keep. It tends to 1 or 0."""
    tried: Tensor
    """The last support on which the exact solve failed."""
    moved: Tensor
    stabilised: bool = False
    """Whether Cholesky's factors have run out of digits, and slower ones are in use."""

    @classmethod
    def at(cls, goal: Goal, z: Tensor, slack: Tensor, losses: Tensor, *sizes: Tensor) -> Self:
        """`sizes` are the scale, the level and the anchor's size."""
        (scale, level, size), none = sizes, torch.zeros_like(z, dtype=torch.bool)
        pair, half = torch.cat([z, slack], -1), torch.full_like(z, 0.5)
        return cls(goal, z, slack, losses, scale, level, size, pair, z, half, none, ~none[:, :1])

    @property
    def anchor_weight(self) -> Tensor:
        """τ = 1/λ."""
        return self.level * self.scale / self.anchor_size

    @property
    def centring(self) -> Tensor:
        return self.level == NEGLIGIBLE

    def support(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The estimated support, whether it is clear, whether it is yet to be tried, and the relative gap."""
        support, gap = self.indicator > 0.5, dot(self.z, self.slack) / self.scale
        clear = ((self.indicator - 0.5).abs_().amin(-1, keepdim=True) > _CLEAR_INDICATOR) & (gap < _CLEAR_GAP)
        return support, clear, (support != self.tried).any(-1, keepdim=True), gap

    def resolvent_found(self, clear: Tensor, gap: Tensor, long_enough: Tensor) -> tuple[Tensor, Tensor]:
        """Whether more steps at this level would tell nothing new; and the gap in units of τ².

        Where equilibria are many, some variables and slacks of the resolvent are of order τ. They can be told
        from those that vanish only when the gap is far below τ².
        """
        tau = self.level / self.anchor_size
        ratio = gap / tau.square()
        found = (ratio < torch.where(clear, 1e-6, 1e-10)) | (long_enough & (gap < 1e-12 * tau))
        return found | (~self.moved & self.stabilised), ratio

    def step(self, game: ZeroSumTask, factor: Callable[[Tensor], Factored], correctors: int) -> Self:
        force = torch.addcmul(self.losses, tau := self.anchor_weight, self.z - game.anchor)
        z, slack, indicator, moved = mehrotra_step(factor, self.z, self.slack, force, tau, correctors)
        z, slack = game.repair(z).where(moved, self.z), slack.where(moved, self.slack)
        new = self._replace(z=z, slack=slack, losses=game.losses(z), previous=self.z, moved=moved)
        return new._replace(indicator=indicator.where(moved, self.indicator))

    def with_restart(self, least_gap: Tensor) -> Self:
        early = dot(self.z, self.slack) > least_gap
        return self._replace(restart=torch.cat([self.z, self.slack], -1).where(early, self.restart))

    def restarted(self, game: ZeroSumTask, level: Tensor) -> Self:
        z, slack = self.restart.chunk(2, -1)
        return self._replace(z=z, slack=slack, losses=game.losses(z), level=level)


class Candidate(NamedTuple):
    triple: Triple
    witness: Tensor
    found: Tensor
    """Where it is the wanted equilibrium, up to rounding."""

    def improved(self, where: Tensor, solve: Callable[..., Self], game: ZeroSumTask, *records: Any) -> Self:
        """Try `solve(game, *records)` on the elements `where` it is wanted, and keep what it finds."""
        index = where.squeeze(-1).nonzero().squeeze(-1)
        if not len(index):
            return self
        return self.merged(index, solve(game.subset(index), *(take(each, index) for each in records)))

    def merged(self, index: Tensor, part: Self) -> Self:
        """With `part` in place of the elements at `index`, where it is found."""
        return put(self, index, choose(part.found, part, take(self, index)))

    def progress(
        self, game: ZeroSumTask, bounded: bool, previous: Tensor, step: Tensor, status: Tensor, final: Tensor
    ) -> Progress:
        anchor, claim = widen(game.anchor), Claim(self.triple, witness=self.witness if bounded else None)
        accepted = passes_relative_test(self.triple, anchor, step, 0.5)
        return Progress(claim, self.triple.y, previous, anchor, step, accepted, status, provisional=~final)
