"""The search for the face of a polyhedron on which a projection lies."""

import math

import torch
from torch import Tensor

from torchpp.sets._constraints import Constraints, Face, join, rank_tolerance, times


class FaceSearch:
    """Finds the active constraints at the projection of `z`, which has the whole batch's shape.

    The rows must be normalised. `eps` is the relative rounding in the constraints' data.
    """

    def __init__(self, constraints: Constraints, z: Tensor, eps: float) -> None:
        self.constraints, self.z = constraints, z
        self.unit = torch.finfo(z.dtype).eps * math.sqrt(z.shape[-1])
        self.eps = max(eps, self.unit)
        self.limits = join((constraints.limits, -constraints.lower, constraints.upper), -1)
        pinned = constraints.lower == constraints.upper
        equal = join((constraints.equal, pinned, torch.zeros_like(pinned)), -1)
        self.equal = equal.expand(*z.shape[:-1], equal.shape[-1])
        # A projection near 0 still carries some of z's rounding.
        self.floor = self.limits.abs() + math.sqrt(self.unit) * self._size(z)

    def run(self) -> tuple[Tensor, Tensor]:
        """The active constraints, and those that contradict each other (none, unless the set is empty)."""
        active, found = self._guess()
        if found.all():
            return active, torch.zeros_like(active)
        return self._ascend(active.where(found, self.equal), found)

    @staticmethod
    def _size(x: Tensor) -> Tensor:
        return x.abs().amax(-1, keepdim=True) * math.sqrt(x.shape[-1])

    def _measure(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """By how much x violates each constraint, and the size of the numbers that this came from."""
        excess = torch.cat((times(self.constraints.rows, x), -x, x), -1) - self.limits
        return excess, self.floor + self._size(x)

    def _guess(self) -> tuple[Tensor, Tensor]:
        """Exchange many constraints at a time. This usually ends in a few steps, but it can cycle."""
        n = self.z.shape[-1]
        active = kept = self.equal
        found = torch.zeros_like(active[..., :1])
        quota = torch.full_like(found, n, dtype=torch.long)
        wanted = torch.zeros_like(active, dtype=self.z.dtype)
        for _ in range(min(n + 3, 40)):
            face = Face(self.constraints, active, self.eps)
            x = face.project(self.z)
            excess, size = self._measure(x)
            off = (excess.abs() > 8 * self.unit * size) & ~(self.equal & (excess.abs() <= self.eps * size))
            consistent = ~(active & off).any(-1, keepdim=True)
            violated = ~active & (excess > 2 * self.unit * size)
            pulling = (face.decompose(self.z - x)[0] < 0) & ~self.equal
            found = consistent & ~(violated | pulling).any(-1, keepdim=True)
            # Where the constraints cannot all be tight, go back and add half as many.
            quota = quota.where(consistent, (active & ~kept).sum(-1, keepdim=True) // 2)
            if (found | (quota == 0)).all():
                break
            kept = (active & ~pulling).where(consistent, kept)
            wanted = excess.where(violated, 0).where(consistent, wanted)
            rank = wanted.argsort(-1, descending=True).argsort(-1)
            active = kept | ((wanted > 0) & (rank < quota))
        return active, found

    def _ascend(self, active: Tensor, done: Tensor) -> tuple[Tensor, Tensor]:
        """Goldfarb and Idnani's dual method, which is finite.

        It raises the multiplier of one violated constraint until that constraint holds, and releases each
        active one whose multiplier reaches 0 on the way.
        """
        dependent = 4 * rank_tolerance(self.constraints.rows, self.eps) + 4 * self.unit
        index = torch.arange(active.shape[-1], device=active.device)
        entering, conflict = torch.zeros_like(active), torch.zeros_like(active)
        excused = torch.zeros_like(active, dtype=self.z.dtype)
        multiplier = torch.zeros_like(done, dtype=self.z.dtype)
        sweep = 2 * active.shape[-1] + 10
        for step in range(12 * sweep):
            face = Face(self.constraints, active, self.eps)
            # Computing the point afresh at each step keeps rounding from adding up.
            pushed = self.z - self.constraints.combine(multiplier * entering)
            x = face.project(pushed)
            excess, size = self._measure(x)
            if step == 0:
                broken = self.equal & (excess.abs() > dependent * size.where(active, 0).amax(-1, True))
                conflict = broken & ~done
                done = done | conflict.any(-1, keepdim=True)
            # Only rounding can make the method cycle, and a growing tolerance ends that.
            violated = ~active & (excess > excused + 2 * 10 ** (step // sweep) * self.unit * size)
            busy = entering.any(-1, keepdim=True)
            done = done | ~(busy | violated.any(-1, keepdim=True))
            if done.all():
                return active, conflict
            entering = entering.where(busy, index == excess.where(violated, 0).argmax(-1, keepdim=True))
            entering = entering & ~done
            violation = excess.where(entering, 0).sum(-1, keepdim=True)

            rates, direction = face.decompose(self.constraints.combine(entering.to(x.dtype)))
            spread = 1 + self.constraints.split(rates)[0].norm(dim=-1, keepdim=True)
            slope = direction.norm(dim=-1, keepdim=True)
            blocked = slope <= dependent * spread
            to_hold = (violation / slope.square()).clamp(min=0).masked_fill(blocked, math.inf)
            falling = ~self.equal & (rates > dependent * spread)
            ratios = (face.decompose(pushed - x)[0].clamp(min=0) / rates).where(falling, math.inf)
            to_release, leaving = ratios.min(-1, keepdim=True)

            # A constraint that the active ones imply may be violated by their rounding.
            blur = ((rates.abs() + entering) * size.where(active | entering, 0)).norm(dim=-1, keepdim=True)
            slight = (violation <= 4 * self.eps * blur / spread) & (multiplier == 0)
            implied = blocked & (slight | (to_release.isinf() & (violation <= 2 * dependent * blur)))
            excused = torch.where(entering & implied, 2 * violation, excused)
            moving = ~(done | implied)
            empty = moving & blocked & to_release.isinf()
            conflict = conflict | (empty & (entering | (rates.abs() > dependent * spread)))
            done = done | empty
            release = moving & (to_release < to_hold)
            active = (active | (entering & moving & ~release)) & ~(release & (index == leaving))
            multiplier = (multiplier + to_release).where(release, 0)
            entering = entering & release
        raise RuntimeError(
            "Polyhedron: the projection did not settle. Rescale the coordinates to like sizes."
        )
