"""The test of a point, coordinate by coordinate. docs/api.md says what it promises.

A norm of the residual lets a heavy row hide the others. Here each entry of v is judged against its own row of
F's Jacobian at the point, and then the distance to the solutions is estimated, with what rounding may hide.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpp._batch import largest, norm, smallest, times
from torchpp._problems.general.linearisation import (
    Linearisation,
    NewtonMatrix,
    dense_fits,
    krylov_limit,
    middle,
)
from torchpp._problems.general.probe import largest_gain
from torchpp._problems.general.stiffness import ALIKE, RowSizes, filled, least_positive
from torchpp._problems.task import Accuracy, default_tol
from torchpp.operators._jacobians import OperatorJacobian, ResolventJacobian, random_signs, uneven_pattern
from torchpp.operators._tape import Tape

if TYPE_CHECKING:
    from torchpp._problems.general.task import InclusionTask

ALWAYS_DENSE = 12
"""Up to this dimension the whole Jacobian costs no more calls than estimates of its rows."""
_FEW_PRODUCTS = 6
_LEAST_PROBE = 40
"""The products that the solve for a random force may take, or as many as the solve has cost."""
_SOFT = 100
"""A direction that is this many times softer than the rows can hide its share of v from a few products."""
_DENSE_IN_DOUBT = 256
"""Up to this dimension a doubt is settled by a factorisation, and above it by GMRES."""
_SHARE_OF_CALLS = 8
"""A larger Jacobian is formed if the solve has cost this many times as much."""
_ROUNDINGS_IN_F = 8
"""How many roundings of its terms an entry of v may be off by."""
_ROUNDINGS_IN_POINT = 30
"""A point this many roundings of its norm from a solution is as exact as its dtype can hold."""


def error_limit(tol: Tensor, dtype: torch.dtype) -> Tensor:
    """The estimated distance to the solutions that passes. Its ratio to `tol` allows for conditioning."""
    tol = tol.clamp(min=default_tol(dtype))
    return tol.sqrt().minimum(3000 * tol).maximum(tol)


class LocalAnalysis:
    """F and B near a point y, where b = v − F(y) is claimed to lie in B(y)."""

    def __init__(self, task: "InclusionTask", tape: Tape, v: Tensor, tol: Tensor) -> None:
        self._task, self._y, self._force, self._v, self._tol = task, tape.point, tape.value, v, tol
        y, self._eps = self._y, torch.finfo(v.dtype).eps
        self._limit = error_limit(tol, y.dtype)
        self._allowed = self._limit + _ROUNDINGS_IN_POINT * self._eps * norm(y)
        self._jacobian = OperatorJacobian(task, y, tape)
        cheap = y.shape[-1] <= ALWAYS_DENSE
        self._matrix = self._jacobian.matrix() if cheap else None
        rows = RowSizes(self._jacobian, self._matrix)
        free = self._free()
        measured = rows.stiffness(free.to(y.dtype))
        terms = rows(y.abs(), extra_draws=1)
        self._noise = self._eps * (terms + self._force.abs()) + torch.finfo(y.dtype).tiny / self._eps
        """One rounding of each entry of F."""
        self._flat = (measured == 0) | ~free
        # Where F does not vary, only B resists a force. The step is as long as rounding allows.
        softest = 4 * y.shape[-1] ** 0.5 * _ROUNDINGS_IN_F * task.tie(self._noise, largest) / self._limit
        self._stiffness = measured.where(~self._flat, softest.clamp(min=torch.finfo(y.dtype).tiny ** 0.5))
        # So long a step would magnify the rounding in b. With b = −F it tests the natural residual instead.
        self._imbalance = v.masked_fill(task.tie((~self._flat).to(y.dtype), largest) == 0, 0)
        self._is_free, self._soft_found = free, False

    def _free(self) -> Tensor:
        """False for a coordinate that B holds in place. Its column says nothing about the others."""
        task, y = self._task, self._y
        if task.B is None:
            return torch.ones_like(y, dtype=torch.bool)
        reach = task.tie(y.abs(), largest).clamp(min=1)
        step = reach / task.tie(self._force.abs(), largest).clamp(min=torch.finfo(y.dtype).tiny ** 0.5)
        u = y - step * self._force
        nudge = self._eps**0.6 * reach * random_signs(y, 0)
        return (task.resolvent(u + nudge, step) != y) | (task.resolvent(u - nudge, step) != y)

    def _resolvent(self, v: Tensor, move: Tensor | float, step: Tensor) -> tuple[Tensor, Tensor]:
        """u = y + γ(v − F) + move, and its resolvent."""
        u = self._y + step * (v.to(step) - self._force.to(step)) + move
        return u, self._task.resolvent(u, step)

    @cached_property
    def _long_step(self) -> Tensor:
        return self._task.widen(self._task.tie(1 / self._stiffness, largest))

    def _displacement(self, force: Tensor) -> Tensor:
        """How far y would move under `force`, if each coordinate were on its own but for B."""
        return self._resolvent(self._imbalance, force / self._stiffness, self._long_step)[1] - self._y

    def is_rounding(self) -> Tensor:
        """Where v as a whole is within the rounding of F."""
        return norm(self._v) <= 4 * _ROUNDINGS_IN_F * norm(self._noise)

    def is_balanced(self, last: Tensor) -> Tensor:
        """Where every entry of v is within the tolerance of its own row, or within that row's rounding.

        At a multiple root the rows vanish with v, so a `last` point need only be well within the error limit.
        """
        stiffness, v = self._stiffness, self._v
        # A stiff coordinate that is off by tol can push a soft one off by the root of their ratio times that.
        softness = (least_positive(stiffness.masked_fill(self._flat, 0)) / stiffness).sqrt()
        tolerance = self._tol.minimum(self._limit / 30 * softness)
        tolerance = tolerance.maximum(last * self._limit / 10 * softness.clamp(max=1)) * stiffness
        allowed = tolerance.masked_fill(self._flat, 0) + _ROUNDINGS_IN_F * self._noise
        within = v.abs() <= allowed
        if self._task.B is not None and not within.all():
            # Another element of B(y) may absorb the rest.
            rest = (v.clamp(-allowed, allowed) - v) * self._long_step
            u, point = self._resolvent(v.clamp(-allowed, allowed), 0.0, self._long_step)
            # Far from the origin a move may vanish in rounding, which is no sign that B has resisted it.
            rounding = (4 * self._eps * self._y.abs()).minimum(rest.abs() / 10)
            seen = rest.abs() > 16 * torch.finfo(u.dtype).eps * self._y.abs()
            within = within | (seen & ((point - self._y).abs() <= self._tol + rounding))
        return within.all(-1, keepdim=True)

    def accuracy(self, wanted: Tensor) -> Tensor:
        """An `Accuracy` for the `wanted` elements, which are balanced."""
        signs = random_signs(self._y, 1).sign()
        error = norm(self._displacement(-self._imbalance))
        hidden = norm(self._displacement(signs * self._noise)).maximum(
            norm(self._displacement(-signs * self._noise))
        )
        soft = False
        if self._matrix is None:
            by_rows, gain = error + hidden, self._gain()
            error, hidden = gain * error, gain * hidden
            soft = self._may_hide_error(wanted & (error + hidden <= self._allowed), by_rows)
        # Only the linear system can clear a point that rounding may or may not have spoilt.
        doubted = wanted & ~(error + hidden <= self._allowed) & ~(error > 10 * hidden.maximum(self._allowed))
        if not self._jacobian.autograd:
            if soft or self._is_coupled_and_uneven():
                # Differences are too rough to clear a point, but they can show what the rows have missed.
                distance, blur = self._solved_errors(wanted, self._noise)
                error, hidden = error.fmax(distance), hidden.fmax(blur)
        elif (doubt := doubted.any() or self._matrix is not None or soft) or self._dense_is_cheap():
            distance, blur = self._solved_errors(wanted, self._measured_noise() if doubt else self._noise)
            error, hidden = error.where(distance.isnan(), distance), hidden.where(blur.isnan(), blur)
        rounded = (hidden > self._allowed / 2) & (error <= 3 * hidden)
        short = torch.where(rounded, Accuracy.ROUNDED, Accuracy.UNPROVEN)
        return short.masked_fill(error + hidden <= self._allowed, Accuracy.PROVEN)

    @cached_property
    def _equilibrated(self) -> tuple[NewtonMatrix, Tensor, Tensor]:
        """Also returns its u, and the stiffness by which it is scaled."""
        stiffness = filled(self._stiffness.masked_fill(self._flat, 0), self._stiffness)
        return *self._newton_matrix(stiffness, 0.0)[:2], stiffness

    def _may_hide_error(self, passed: Tensor, by_rows: Tensor) -> bool:
        """Whether a direction may be so soft that an error along it hardly shows in v.

        A random force has a share in every direction, and GMRES cannot remove that without finding the
        direction. `by_rows` is the error if no direction were softer than the rows.
        """
        task, dimension = self._task, self._y.shape[-1]
        if (modulus := task.modulus()) is not None:
            bound = (norm(self._v) + norm(self._noise)) / modulus
            passed = passed & ~(bound <= self._allowed)
        if not passed.any():
            return False
        if self._dense_is_cheap() and self._jacobian.autograd:
            return True
        matrix, u, _ = self._equilibrated
        probe = (random_signs(self._y, 8) * (passed & ~self._flat)).to(u.dtype)
        small = dense_fits(self._y) and dimension <= _DENSE_IN_DOUBT
        limit = min(krylov_limit(probe), max(_LEAST_PROBE, dimension // 2 if small else task.calls.count))
        gain, solved = largest_gain(matrix, self._times, probe, limit)
        task.note_regular(
            passed & solved & (gain <= _SOFT) & ~(self._flat & self._is_free).any(-1, keepdim=True)
        )
        found = passed & ~(gain <= _SOFT) & ~(gain * by_rows <= self._allowed)
        self._soft_found = bool(found.any())
        return self._soft_found or (small and bool((passed & ~solved).any()))

    def _gain(self) -> Tensor:
        """How much farther v moves y than the rows say: F may be soft in a direction but no coordinate."""
        matrix, u, stiffness = self._equilibrated
        force = (self._imbalance * ~self._flat).to(u.dtype)
        goal = torch.full_like(force[:, :1], 1e-3)
        s, _, left, _ = matrix.iterate(self._times, matrix.gamma * force, goal, _FEW_PRODUCTS)
        # What these few products have left of v is at least as soft as what they have removed.
        move = norm(matrix.resolvent.times(s)) / (1 - left.square()).clamp(min=0.01)
        return (move / norm(force / stiffness)).nan_to_num(1.0).clamp(min=1)

    def _solved_errors(self, wanted: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The distance to the linearised solutions, and how far `noise` moves them; NaN if unknown."""
        system, matrix, u, point = self._linearise(0.0)
        residual = self._force + self._times(point - self._y) + (u - point) / matrix.gamma
        forces = [-residual, *(1.5 * noise * random_signs(noise, draw) for draw in (2, 3))]
        changes: list[Tensor] = []
        # With products, a solve is dear. Taking out the flat directions would only shorten a short move.
        for force in forces if self._matrix is None else ():
            change = system.unknown(force)
            if not (wanted & system.solved).any():
                return (unknown := torch.full_like(change[:, :1], torch.nan)), unknown
            if (wanted & ~(10 * norm(matrix.resolvent.times(change)) <= self._allowed)).any():
                break
            changes.append(change)
        if len(changes) < len(forces):
            if self._soft_found and self._y.dtype == torch.float32:
                # Rounding gives a flat direction a slope, of which `response` alone would leave too much.
                forces = [force - system.unbalanced(force) for force in forces]
            changes = [system.response(force) for force in forces]
        moves = [matrix.resolvent.times(change) for change in changes]
        if self._matrix is not None and (wanted & (sum(map(norm, moves)) > self._allowed)).any():
            normals = [change - move for change, move in zip(changes, moves, strict=True)]
            moves = [system.shortened(move) for move in moves]
            changes = [normal + move for normal, move in zip(normals, moves, strict=True)]
        # A change may take a multiplier past its limit, and so release a coordinate that seemed to be held.
        released = [
            norm(self._task.resolvent(u + side * change, matrix.gamma) - point - side * move)
            for side, change, move in zip(
                (1, 1, 1, -1, -1), changes + changes[1:], moves + moves[1:], strict=True
            )
        ]
        error = norm(moves[0] + (point - self._y)).maximum(released[0])
        hidden = torch.stack([norm(moves[1]), norm(moves[2]), *released[1:]]).amax(0)
        if self._y.dtype == torch.float32 and self._jacobian.autograd:
            soft_error, soft_blur = system.errors_below_shift(residual, noise, self._eps)
            error, hidden = error.maximum(soft_error), hidden.maximum(soft_blur)
        return error.where(system.solved, torch.nan), hidden.where(system.solved, torch.nan)

    def _is_coupled_and_uneven(self) -> bool:
        """Then a difference inside the set moves stiff coordinates with soft ones, and blurs the rows."""
        stiffness = self._stiffness.masked_fill(self._flat, 0)
        return bool((self._task.tie(stiffness, largest) > ALIKE * stiffness)[~self._flat].any()) or (
            self._task.B is not None and self._y.shape[-1] <= ALWAYS_DENSE
        )

    def _dense_is_cheap(self) -> bool:
        return dense_fits(self._y) and _SHARE_OF_CALLS * self._y.shape[-1] <= self._task.calls.count

    def _times(self, vector: Tensor) -> Tensor:
        if self._matrix is None:
            return self._jacobian.times(vector, self._stiffness.rsqrt())
        return times(self._matrix.to(vector), vector)

    def _measured_noise(self) -> Tensor:
        """The rounding that F shows, which is far below its bound if F subtracts the solution first."""
        task, y, noise = self._task, self._y, self._eps * self._force.abs() / 2
        for draw in (4, 5, 6):
            other = task.project_to_domain(y * (1 + 3 * self._eps * random_signs(y, draw)))
            noise = noise.fmax((task.operator(other) - self._force - self._times(other - y)).abs())
        # In a flat row such a change is a kink, and the point is on its flat side.
        return (noise + torch.finfo(y.dtype).tiny / self._eps).where(~self._flat, self._noise)

    def _linearise(self, release: Tensor | float) -> tuple[Linearisation, NewtonMatrix, Tensor, Tensor]:
        """The system at u = y + γb + release. Also returns its matrix, u, and the resolvent there."""
        affordable = self._y.shape[-1] <= _DENSE_IN_DOUBT or self._soft_found or self._dense_is_cheap()
        if self._matrix is None and dense_fits(self._y) and affordable:
            jacobian = self._jacobian
            self._matrix = jacobian.matrix() if jacobian.autograd else jacobian.matrix_by_differences()
        stiffness = self._stiffness
        if not self._is_free.all():
            held = RowSizes(self._jacobian, self._matrix).stiffness(torch.ones_like(self._y))
            stiffness = held.where(self._flat & (held > 0), stiffness)
        matrix, u, point = self._newton_matrix(stiffness, release)
        products = self._times if self._matrix is None else self._matrix.to(u)
        return Linearisation(matrix, products, max(30 * self._eps, 1e-8)), matrix, u, point

    def _newton_matrix(
        self, stiffness: Tensor, release: Tensor | float
    ) -> tuple[NewtonMatrix, Tensor, Tensor]:
        """Also returns its u, and the resolvent there."""
        task = self._task
        stiffness = task.widen(stiffness)
        # A longer step would bury y in the rounding of u.
        longest = self._limit / (1000 * torch.finfo(stiffness.dtype).eps * self._force.abs())
        step = task.tie(task.tie(1 / stiffness, middle).fmin(longest), smallest)
        u, point = self._resolvent(self._imbalance, release, step)
        # Below this share of its stiffness, a direction counts as one along the set of solutions.
        shift = max(30 * self._eps, 1e-11) * stiffness
        return (
            NewtonMatrix(ResolventJacobian(task, u, step, uneven_pattern(u)), step, shift, stiffness),
            u,
            point,
        )

    def distance_bound(self) -> Tensor:
        """The solutions' distance from the anchor, if the linear system shows y to be the nearest; else NaN.

        The solutions are a convex set, so near y they lie in the null space of G. Constraints with a
        negligible multiplier are released first, since a solution may leave them.
        """
        task, y = self._task, self._y
        inward = task.inner_point() - y
        release = self._limit / 20 * inward / largest(inward.abs()).clamp(min=torch.finfo(y.dtype).tiny)
        system = self._linearise(release)[0]
        back = along = task.widen(task.anchor) - y
        for _ in range(4):
            along = system.unbalanced(along)
            if self._matrix is None and not system.solved.any():
                break
        distance, along = norm(back), norm(along)
        bound = ((distance.square() - along.square()).clamp(min=0).sqrt() - self._allowed).clamp(min=0)
        # Rounding moves a point along the solutions far more than across them.
        nearest = system.solved & (along <= self._allowed + self._eps**0.25 * distance.clamp(max=1))
        return bound.to(y.dtype).where(nearest, torch.nan)
