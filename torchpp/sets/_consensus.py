"""The projection on an intersection of sets that are known only by their own projections.

It is the augmented Lagrangian method of Rockafellar (1976), with semismooth Newton steps inside. With a
normal yᵢ for each set and a penalty σ, it minimises ½‖x − z‖² + ½σ·Σ dist²(x + yᵢ/σ, setᵢ) over x. Near the
answer, Newton's method on the optimality conditions finishes, free of the rounding that a large σ brings.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, norm, widen
from torchpp.sets._checks import first_index
from torchpp.sets._consensus_systems import Jacobians, Projection, attach_derivatives, project_each

_MOST_UPDATES = 100
_MOST_NEWTON_STEPS = 50
_MOST_TRIALS = 30
_NEAR = 1e-2
"""The relative gap below which finishing is tried."""


class _Trial(NamedTuple):
    """Fields with an entry for each of the m sets are `(m, ..., d)`."""

    x: Tensor
    shifted: Tensor  # x + yᵢ/σ
    points: Tensor  # their projections
    normals: Tensor  # the next yᵢ
    gradient: Tensor

    def gap(self) -> Tensor:
        return norm(self.points - self.x).amax(0)

    def size(self) -> Tensor:
        """What the projections' rounding is relative to."""
        return norm(self.shifted).amax(0)


class _Lagrangian(NamedTuple):
    projections: Sequence[Projection]
    z: Tensor
    normals: Tensor
    penalty: Tensor

    def at(self, x: Tensor) -> _Trial:
        shifted = x + self.normals / self.penalty
        points = project_each(self.projections, shifted)
        normals = self.penalty * (shifted - points)
        return _Trial(x, shifted, points, normals, x - self.z + normals.sum(0))

    def minimise(self, x: Tensor, going: Tensor) -> tuple[_Trial, Tensor]:
        """Also return how many Newton steps each element took."""
        eps, trial = torch.finfo(x.dtype).eps, self.at(x)
        before, steps = torch.full_like(self.penalty, math.inf), torch.zeros_like(self.penalty)
        for _ in range(_MOST_NEWTON_STEPS):
            error, rounding = norm(trial.gradient), eps * (self.penalty * trial.size() + norm(self.z))
            # A set with large parameters rounds more than the estimate says.
            floor = (eps**-0.25 * rounding).minimum(eps**0.5 * norm(self.z)).maximum(eps**-0.15 * rounding)
            stalled = (error > before / 2) & (error < floor)
            # Rockafellar's criterion, which keeps the rate of exact minimisation.
            going = going & ~stalled & (error > (0.1 * self.penalty.sqrt() * trial.gap()).maximum(rounding))
            if not going.any():
                break
            jacobians = Jacobians(self.projections, trial.shifted, 1 / self.penalty)
            direction = jacobians.change_of_point(trial.gradient.where(going, 0))
            trial, going = self._search(trial, direction, going)
            before, steps = error, steps + going
        return trial, steps

    def _search(self, start: _Trial, direction: Tensor, going: Tensor) -> tuple[_Trial, Tensor]:
        """Find where the slope along the line has nearly vanished. Values would be lost to rounding."""
        unit = direction / norm(direction)
        descent = -dot(start.gradient, unit)
        searching = going = going & (descent > 0)
        best, step = start, torch.ones_like(descent)
        low, high, at_high = torch.zeros_like(step), step, torch.full_like(step, math.nan)
        for count in range(_MOST_TRIALS):
            trial = self.at(start.x + (step * direction).where(searching, 0))
            slope = dot(trial.gradient, unit) / descent
            beyond = ~(slope <= 0.1)
            best = choose(searching & ~beyond, trial, best)
            searching = searching & (beyond | ((slope < -0.5) & (count > 0)))
            if not searching.any():
                break
            # The slope rises steeply past a kink, so the secant goes through two points on that side.
            secant = step - slope * (high - step) / (at_high - slope)
            low, high, at_high = (
                low.where(beyond, step),
                step.where(beyond, high),
                slope.where(beyond, at_high),
            )
            step = secant.where((secant > low) & (secant < high), (low + high) / 2)
        return best, going & (best.x != start.x).any(-1, keepdim=True)


def _finish(lagrangian: _Lagrangian, start: _Trial, going: Tensor) -> tuple[_Trial, Tensor]:
    """Full Newton steps in x and the normals while they gain, and whether they reached rounding."""
    projections, z, eps = lagrangian.projections, lagrangian.z, torch.finfo(start.x.dtype).eps
    x, normals, longest = start.x, start.normals, norm(start.normals).amax(0)
    # Long normals are shortened, or they would round x away.
    step = (100 * start.size() / longest).fmin(torch.ones_like(longest))
    size, best, least = norm(x) + step * longest, start, torch.full_like(step, math.inf)
    before = move = least
    for _ in range(_MOST_NEWTON_STEPS):
        shifted = x + step * normals
        trial = _Trial(x, shifted, project_each(projections, shifted), normals, x - z + normals.sum(0))
        error = (trial.gap() / size).maximum(norm(trial.gradient) / (size + longest))
        # At a degenerate answer the moves shrink steadily, while the residual does not.
        gains = (error < least / 2) | ((move <= 0.75 * before) & (move > 0) & (least > eps**0.85))
        better = going & (error < least)
        best, least = choose(better, trial, best), error.where(better, least)
        if not (going := going & gains & (error > 4 * eps)).any():
            break
        misses, imbalance = (x - trial.points).where(going, 0), trial.gradient.where(going, 0)
        change = Jacobians(projections, shifted, step).change_of_normals(misses, imbalance)
        back = imbalance + change.sum(0)
        x, normals, before, move = x - back, normals + change, move, norm(back)
    return best, least < eps**0.85


def _solve(projections: Sequence[Projection], z: Tensor, data_eps: float) -> tuple[Tensor, Tensor]:
    eps = torch.finfo(z.dtype).eps
    penalty, gap = torch.full_like(z[..., :1], 3.0), torch.full_like(z[..., :1], math.inf)
    going, zeros = torch.ones_like(gap, dtype=torch.bool), z.new_zeros(len(projections), *z.shape)
    trial, least_unit = _Trial(z, zeros, zeros, zeros, z), norm(z).clamp(max=1)
    for _ in range(_MOST_UPDATES):
        lagrangian = _Lagrangian(projections, z, trial.normals, penalty)
        new, steps = lagrangian.minimise(trial.x, going)
        trial, before, moved = choose(going, new, trial), gap, norm(new.x - trial.x)
        gap, size, scale = trial.gap(), trial.size(), norm(trial.x) + norm(z)
        unit = norm(trial.x) + least_unit
        # From a far z, the normals round x away until σ has grown.
        judged = going & (size <= 100 * unit) & (steps < _MOST_NEWTON_STEPS)
        # Beyond this limit, rounding would move x along the sets.
        limit = eps**-0.75 * scale / size
        stalled = (gap > 0.9 * before) & ((penalty > limit / 2) | (gap < 16 * data_eps * size))
        # No common point is nearer to x than this, since each normal gives a cut.
        distance = dot(trial.normals, trial.x - trial.points).sum(0) / norm(trial.normals.sum(0))
        apart = gap > max(eps**0.5, 16 * data_eps) * unit
        _refuse(trial, judged & apart & (stalled | (distance > eps ** (-1 / 3) * scale)), "do not meet")
        if (near := judged & (gap > 0) & (gap < _NEAR * size)).any():
            finished, exact = _finish(lagrangian, trial, near)
            exact &= finished.gap() < eps**0.75 * (norm(finished.x) + least_unit)
            trial, going = choose(exact, finished, trial), going & ~exact
        settled = stalled | (gap <= 4 * eps * size) | ((gap > before / 2) & (gap < eps ** (2 / 3) * size))
        # Without strict complementarity the gap closes slowly, and a larger σ would soon do harm.
        noise = eps**0.25 * unit * penalty / limit
        settled |= ~apart & (gap < noise) & (moved < 30 * noise)
        if not (going := going & gap.isfinite() & ~(judged & settled)).any():
            break
        growth = torch.where(steps <= 2, 30, torch.where(steps <= 8, 10, 3))
        penalty = (penalty * growth).fmin(limit)
    _refuse(trial, going, "meet too narrowly to project on, or a projection is wrong")
    x, normals = trial.points[-1], trial.normals.masked_fill(trial.points == trial.shifted, 0)
    lengths = norm(normals)
    # The longest normal takes what rounding has left over, so that an inactive set's stays zero.
    longest = torch.zeros_like(lengths).scatter(0, lengths.argmax(0, keepdim=True), 1)
    return x, normals + longest * (z - x - normals.sum(0))


def _refuse(trial: _Trial, failed: Tensor, cause: str) -> None:
    if failed.any():
        gap = norm(trial.points - trial.points.unsqueeze(1)).amax((0, 1))[failed][0]
        where = first_index(failed.squeeze(-1))
        raise ValueError(f"The sets{where} {cause}: a gap of {gap:.3g} remains between them.")


def project_on_all(
    projections: Sequence[Projection], z: Tensor, *, data_eps: float = 0.0
) -> tuple[Tensor, list[Tensor]]:
    """The point x of all the sets that is nearest to `z`, and a normal of each set there, which sum to z − x.

    Each projection maps `(..., d)` to `(..., d)`. It is called in float64, unless it refuses that. x lies
    exactly in the last set, and in the others to near rounding. Autograd gives first derivatives, in z and
    in what the projections capture. `data_eps` is the rounding of the sets' data, if it is coarser than z's.

    Degenerate answers are less exact: at worst about 1e-6 where a cone lacks strict complementarity, and
    1e-3 where curved sets only touch, since no normals exist there.

    Raises:
        ValueError: If the sets do not meet.
    """
    finite = z.isfinite().all(-1, keepdim=True)
    point = widen(z.where(finite, 0))
    with torch.no_grad():
        try:
            images = [project(point) for project in projections]
        except (RuntimeError, TypeError):
            # A user's set may hold float32 constants.
            images = []
    if {image.dtype for image in images} != {point.dtype}:
        point = point.to(z.dtype)
        images = [project(point) for project in projections]
    # The sets may bring batch dimensions of their own.
    point = torch.broadcast_tensors(point, *images)[0]
    with torch.no_grad():
        x, normals = _solve(projections, point.detach(), max(data_eps, torch.finfo(z.dtype).eps))
    if torch.is_grad_enabled():
        x, normals = attach_derivatives(projections, point, x, normals)
    return x.where(finite, math.nan).to(z.dtype), list(normals.where(finite, math.nan).to(z.dtype))
