"""The realisation plans {z ≥ 0, Ez = e} of one player or of both, and the passes over them.

Vectors are `(batch, sequences)`. A player's empty sequence is the only action of a root set, which has no
parent. A pass takes one vectorised step for each level of the tree.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpp._problems.trees.form import InformationSet


class Groups(NamedTuple):
    """Sequences grouped by information set."""

    owner: Tensor
    """The set of each sequence."""
    sets: int

    def total(self, z: Tensor) -> Tensor:
        return z.new_zeros(z.shape[0], self.sets, *z.shape[2:]).index_add_(1, self.owner, z)

    def least(self, z: Tensor) -> Tensor:
        empty = z.new_empty(z.shape[0], self.sets)
        return empty.scatter_reduce_(1, self.owner.expand_as(z), z, "amin", include_self=False)

    def spread(self, of_sets: Tensor) -> Tensor:
        return gather(of_sets, self.owner)

    def soft_least(self, z: Tensor) -> Tensor:
        """−log Σ exp(−z)."""
        least = self.least(z)
        return least - self.total((self.spread(least) - z).exp()).log()

    def log_softmax(self, z: Tensor) -> Tensor:
        # The shift comes first, so that a small logarithm keeps its digits beside a large z.
        z = z + self.spread(self.least(-z.detach()))
        return z - self.spread(self.total(z.exp()).log())


class Level(NamedTuple):
    """The information sets that follow the same number of their player's moves."""

    sequences: Tensor
    groups: Groups
    parents: Tensor
    """The sequence that leads to each set."""


def gather(z: Tensor, index: Tensor) -> Tensor:
    """z[:, index], by the kernel that is fastest for z's shape."""
    if z.ndim > 2 or z.numel() < 512:
        return z.index_select(1, index)
    return z.gather(1, index.expand(z.shape[0], -1))


@dataclass(frozen=True)
class Treeplex:
    groups: Groups
    parents: Tensor
    """The sequence that leads to each set, or −1."""
    levels: tuple[Level, ...]
    """From the top down, without the roots."""

    @classmethod
    def of(cls, players: Sequence[Sequence[InformationSet]], device: torch.device) -> Self:
        parents, widths, depths = [], [], []
        offset = 0
        for sets in players:
            depth_of = [0]
            parents.append(-1)
            widths.append(1)
            depths.append(0)
            for each in sets:
                parents.append(offset + each.parent)
                widths.append(len(each.actions))
                depths.append(depth_of[each.parent] + 1)
                depth_of += depths[-1:] * widths[-1]
            offset += len(depth_of)
        parent, width, depth = (torch.tensor(part, device="cpu") for part in (parents, widths, depths))
        owner = torch.repeat_interleave(width)
        order, counts = depth.argsort(stable=True), depth.bincount()
        place = order.argsort() - (counts.cumsum(0) - counts)[depth]
        sequences, lengths = depth[owner].argsort(stable=True), depth[owner].bincount().tolist()
        parts = zip(
            sequences.to(device).split(lengths),
            place[owner[sequences]].to(device).split(lengths),
            parent[order].to(device).split(counts.tolist()),
            strict=True,
        )
        levels = [Level(members, Groups(local, len(above)), above) for members, local, above in parts]
        return cls(Groups(owner.to(device), len(parents)), parent.to(device), tuple(levels[1:]))

    @property
    def size(self) -> int:
        return len(self.groups.owner)

    @cached_property
    def above(self) -> Tensor:
        """For each sequence the one that it extends, and for an empty sequence itself."""
        parents = self.parents[self.groups.owner]
        return parents.where(parents >= 0, torch.arange(self.size, device=parents.device))

    @cached_property
    def _links(self) -> list[tuple[Tensor, Tensor]]:
        """Each level's sequences, with those above them."""
        return [(level.sequences, self.above[level.sequences]) for level in self.levels]

    def totals(self, z: Tensor) -> Tensor:
        """Each entry replaced by the sum over its information set."""
        return self.groups.spread(self.groups.total(z))

    def behaviour(self, weights: Tensor) -> Tensor:
        """Probabilities in proportion to non-negative weights; even where a set has no weight."""
        weights = weights.masked_fill(self.totals(weights) == 0, 1.0)
        return weights / self.totals(weights)

    def plan(self, behaviour: Tensor) -> Tensor:
        """The product of the probabilities along each sequence."""
        z = behaviour.clone()
        for sequences, above in self._links:
            z.index_copy_(1, sequences, gather(z, sequences) * gather(z, above))
        return z

    def log_plan(self, logits: Tensor) -> Tensor:
        """The sum along each sequence."""
        z = logits.clone()
        for sequences, above in self._links:
            z.index_add_(1, sequences, gather(z, above))
        return z

    def pass_down(self, behaviour: Tensor, inflow: Tensor) -> Tensor:
        """Each sequence gains its share of what the one above it has."""
        z = inflow.clone()
        for sequences, above in self._links:
            z.index_add_(1, sequences, gather(z, above).mul_(gather(behaviour, sequences)))
        return z

    def pass_up(self, behaviour: Tensor, losses: Tensor) -> Tensor:
        """What each action costs, if `behaviour` is played after it."""
        costs = losses.clone()
        for sequences, above in reversed(self._links):
            costs.index_add_(1, above, gather(costs, sequences).mul_(gather(behaviour, sequences)))
        return costs

    def advantages(self, behaviour: Tensor, losses: Tensor) -> Tensor:
        """How much more each action costs than `behaviour` does in its set."""
        costs = self.pass_up(behaviour, losses)
        return costs.sub_(self.totals(behaviour * costs))

    def soft_response(self, losses: Tensor) -> Tensor:
        """The logarithm of the behaviour whose plan z minimises ⟨losses, z⟩ less its dilated entropy."""
        costs = losses.clone()
        for sequences, groups, parents in reversed(self.levels):
            costs.index_add_(1, parents, groups.soft_least(gather(costs, sequences)))
        return self.groups.log_softmax(-costs)

    def repair(self, z: Tensor) -> Tensor:
        """The plan that behaves as z does. It has the same zeros, and is z itself if z is a plan."""
        return self.plan(self.behaviour(z.clamp(min=0)))

    def centre(self, like: Tensor) -> Tensor:
        """A plan with no tiny entry, however deep the tree: an action's weight is the size of its subtree."""
        sizes = torch.ones_like(like)
        for sequences, groups, parents in reversed(self.levels):
            sizes.index_add_(1, parents, groups.total(gather(sizes, sequences)))
        return self.repair(sizes)

    def regrets(self, losses: Tensor) -> Tensor:
        """How much more each action costs than the best of its set, if the best are played after it.

        The product of a plan with these is exactly what a best response would gain on it.
        """
        costs = losses.clone()
        for sequences, groups, parents in reversed(self.levels):
            costs.index_add_(1, parents, groups.least(gather(costs, sequences)))
        return costs - self.groups.spread(self.groups.least(costs))
