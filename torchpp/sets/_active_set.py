"""The projection on a dense polyhedron by a finite method, which is sure however degenerate the rows."""

import math

import torch
from torch import Tensor

from torchpp._complementarity.feasible_set import FeasibleSet
from torchpp._complementarity.rays import ConflictError, named_rows
from torchpp.sets._constraints import ActiveFace, Constraints
from torchpp.sets._equations import rank_tolerance


def project_by_active_set(feasible: FeasibleSet, z: Tensor) -> Tensor:
    given = Constraints(
        feasible.matrix.dense(), feasible.limits, feasible.equal, feasible.lower, feasible.upper
    )
    constraints = given.normalised()
    with torch.no_grad():
        active, conflict, margin = _find_face(constraints, z, feasible.precision)
        if conflict.any():
            raise _as_error(given, conflict)
    # Autograd sees only the projection on the face that the search found.
    x = ActiveFace(constraints.loosened(margin), active, feasible.precision).project(z)
    # Bounds hold exactly, since an operator may be undefined just outside them.
    return x.clamp(constraints.lower, constraints.upper).detach() + (x - x.detach())


def _as_error(constraints: Constraints, conflict: Tensor) -> ConflictError:
    first = int((empty := conflict.any(-1)).nonzero()[0])
    chosen = conflict[first]
    weights = torch.eye(len(chosen), dtype=constraints.rows.dtype, device=chosen.device)[chosen]
    normals = constraints.combine(weights.unsqueeze(1).expand(-1, len(empty), -1))[:, first].cpu()
    limits = constraints.all_limits().expand(len(empty), -1)[first, chosen].cpu()
    # What least squares leaves of the limits is the combination of the constraints that cancels.
    left = limits - normals @ (torch.linalg.pinv(normals, rtol=1e-7) @ limits)
    rows, lower, upper = constraints.split(chosen)
    return ConflictError(
        empty, named_rows(rows, constraints.equal, lower, upper), float(left @ left / left.abs().amax())
    )


def _find_face(constraints: Constraints, z: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor | float]:
    """Find the constraints that are active at the projection of `z`, which has the whole batch's shape.

    The rows must be normalised, and `eps` is the relative rounding in the data. Also returns the constraints
    that contradict each other, if the set is empty, and the margin that was added to the rows' limits.
    """
    search = _ActiveSetSearch(constraints, z, eps)
    active, conflict = search.run()
    if not conflict.any():
        return active, conflict, 0.0
    # Rounding in the data can empty a set that has no interior. Then a margin of that size refills it.
    size = _size(z) + _size(search.limits.where(conflict, 0))
    size = size.minimum(_size(ActiveFace(constraints, active, eps).project(z))) + constraints.limits.abs()
    refill = conflict.any(-1, keepdim=True) & ~constraints.equal & size.isfinite()
    margin = (search.dependent * size).where(refill, 0)
    return *_ActiveSetSearch(constraints.loosened(margin), z, eps).run(), margin


def _size(x: Tensor) -> Tensor:
    """A bound on ‖x‖ that cannot overflow."""
    return x.abs().amax(-1, keepdim=True) * math.sqrt(x.shape[-1])


class _ActiveSetSearch:
    def __init__(self, constraints: Constraints, z: Tensor, eps: float) -> None:
        self.constraints, self.z = constraints, z
        self.unit = torch.finfo(z.dtype).eps * math.sqrt(z.shape[-1])
        self.eps = eps
        self.dependent = 4 * rank_tolerance(constraints.rows, eps)
        self.limits = constraints.all_limits()
        self.equal = constraints.all_equal().expand(*z.shape[:-1], -1)
        # A projection near 0 still carries some of z's rounding.
        self.floor = self.limits.abs() + math.sqrt(self.unit) * _size(z)

    def run(self) -> tuple[Tensor, Tensor]:
        """Try a quick guess, checked by the optimality conditions, before the method that is sure."""
        active, found = self._guess(self.equal)
        if found.all():
            return active, torch.zeros_like(active)
        return self._ascend(active.where(found, self.equal), found)

    def _measure(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """By how much x violates each constraint, and the size of the numbers that this came from."""
        return self.constraints.apply(x) - self.limits, self.floor + _size(x)

    def _guess(self, active: Tensor) -> tuple[Tensor, Tensor]:
        """Add every violated constraint and drop those with a negative multiplier. Fast, but it can fail."""
        for _ in range(8):
            face = ActiveFace(self.constraints, active, self.eps)
            x = face.project(self.z)
            excess, size = self._measure(x)
            off = (excess.abs() > 8 * self.unit * size) & ~(self.equal & (excess.abs() <= self.eps * size))
            failed = (active & off).any(-1, keepdim=True)
            violated = ~active & (excess > 2 * self.unit * size)
            multipliers = face.decompose(self.z - x)[0]
            pulling = (multipliers < 0) & ~self.equal
            found = ~failed & ~(violated | pulling).any(-1, keepdim=True)
            if (found | failed).all():
                break
            active = active.where(failed, (active & ~pulling) | violated)
        return active, found

    def _ascend(self, active: Tensor, done: Tensor) -> tuple[Tensor, Tensor]:
        """Goldfarb and Idnani's dual method, which is finite.

        It raises the multiplier of one violated constraint until that constraint holds, and releases each
        active one whose multiplier reaches 0 on the way.
        """
        dependent = self.dependent
        index = torch.arange(active.shape[-1], device=active.device)
        entering, conflict = torch.zeros_like(active), torch.zeros_like(active)
        excused = torch.zeros_like(active, dtype=self.z.dtype)
        multiplier = torch.zeros_like(done, dtype=self.z.dtype)
        sweep = 2 * active.shape[-1] + 10
        for step in range(12 * sweep):
            face = ActiveFace(self.constraints, active, self.eps)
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
            noise = ((rates.abs() + entering) * size.where(active | entering, 0)).norm(dim=-1, keepdim=True)
            # Where they magnify it too much, `_find_face` adds a margin instead.
            mild = spread < max(100, 1e-9 / dependent)
            stuck = to_release.isinf() & mild & (violation <= dependent * noise)
            implied = blocked & (multiplier == 0) & (stuck | (violation <= 4 * self.eps * noise / spread))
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
