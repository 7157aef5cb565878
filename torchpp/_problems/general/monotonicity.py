"""A search for two points that show an operator not to be monotone."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchpp._batch import dot, norm, times
from torchpp._linalg import portable
from torchpp._precision import full_precision
from torchpp._problems.data.loaders import PASS_DATA
from torchpp._problems.general.inclusion import Inclusion
from torchpp._problems.task import Problem, Task
from torchpp.sets._checks import as_size

_SUBSPACE = 24
"""The directions that are explored around one point."""


def check_monotone(
    problem: Problem | Callable[[Tensor], Tensor],
    anchor: object = None,
    *,
    radius: float | None = None,
    max_calls: int = 1000,
) -> tuple[Any, Any] | None:
    """Search for x and y with ⟨F(x) − F(y), x − y⟩ < 0 beyond rounding, where a solve may call F.

    Args:
        problem: A problem, or an operator alone.
        anchor: The centre of the search, as in `solve`.
        radius: How far each coordinate strays from the anchor, before projection on the set.
            By default 10 times the anchor's largest entry, and at least 10.
        max_calls: No new point is explored after this many calls of F.

    Returns:
        The pair, each `(..., d)` or in the form of the problem's `shape`; x equals y for the batch elements
        with no violation. None if nothing was found, which is evidence and not proof.

    Raises:
        ValueError: If F is random between calls, or is finite at no point that was tried.
    """
    max_calls = as_size(max_calls, "max_calls")
    if radius is not None and not (isinstance(radius, Real) and 0 < float(radius) < math.inf):
        raise ValueError(f"radius must be a positive, finite number, not {radius!r}.")
    if not callable(problem):
        raise TypeError(f"problem must be a problem or an operator, not {type(problem).__name__}.")
    problem = problem if isinstance(problem, Problem) else Inclusion(problem)
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        task = problem._task(anchor, None)
        with _isolated(task.anchor.device):
            search = _Search(task, radius, problem)
            while task.has_operator() and task.calls.count < max_calls and not search.found.all():
                search.explore()
    if task.has_operator() and not search.tested.all():
        raise ValueError(
            "F was NaN or infinite at every point tried. Pass its domain as B, or a smaller radius."
        )
    x, y = (problem._stated(task.unflatten(point)) for point in (search.x, search.y))
    return (x, y) if search.found.any() else None


def _isolated(device: torch.device) -> AbstractContextManager[object]:
    """Undo a random operator's draws."""
    devices = [] if device.type == "cpu" else [device]
    return torch.random.fork_rng(devices, device_type=device.type if devices else "cuda")


class _Search:
    def __init__(self, task: Task, radius: float | None, problem: Problem) -> None:
        self.task, self.problem, self._inside = task, problem, task.project_to_domain
        self.generator = torch.Generator().manual_seed(0)
        largest = task.anchor.abs().amax(-1, keepdim=True)
        self.radius = 10 * largest.clamp(min=1) if radius is None else torch.full_like(largest, radius)
        self.eps = torch.finfo(largest.dtype).eps
        self.x = task.project_to_domain(task.anchor).clone()
        self.y = self.x.clone()
        self.found = torch.zeros_like(largest, dtype=torch.bool)
        self.tested = self.found.clone()
        self.previous: tuple[Tensor, Tensor] | None = None
        self.differentiable = True
        self.rounds = 0

    def explore(self) -> None:
        """Try the direction of least slope at a new point, and the line to the point before it."""
        spread = self.radius * (0.01, 0.1, 0.3, 1.0)[self.rounds % 4]
        self.rounds += 1
        # A projection tends to land on the boundary; a mix of several is inside, with room to move.
        samples = [self._inside(self.task.anchor + spread * self._noise()) for _ in range(3)]
        x = self._inside(0.8 * samples[0] + 0.1 * samples[1] + 0.1 * samples[2])
        force = self.task.operator(x)
        self._require_repeatable(x, force)
        self.tested |= force.isfinite().all(-1, keepdim=True)
        direction, slope = self._least_slope(x, force, spread)
        for length in (1.0, -0.1, 0.01, -0.001):
            y = self._inside(self._within_radius(x + length * spread * direction, x))
            self._compare(x, force, y, self.task.operator(y), slope)
        if self.previous is not None:
            self._compare(x, force, *self.previous, slope)
        self.previous = x, force

    def _noise(self) -> Tensor:
        like = self.task.anchor
        return (2 * torch.rand(like.shape, generator=self.generator, device="cpu") - 1).to(like)

    def _within_radius(self, z: Tensor, x: Tensor) -> Tensor:
        anchor = self.task.anchor
        return z.clamp((anchor - self.radius).minimum(x), (anchor + self.radius).maximum(x))

    def _require_repeatable(self, x: Tensor, force: Tensor) -> None:
        # Sums on an accelerator may round differently from one call to the next.
        task, allowed, cause = self.task, 100 * self.eps * norm(force), None
        if task.data is None:
            random = norm(task.operator(x) - force) > allowed
        else:
            random, cause = task.data.variation(*map(task.unflatten, (x, force, allowed)))
        if not random.any():
            return
        if cause is not None:
            raise ValueError(cause)
        kinds = nn.modules.dropout._DropoutNd | nn.RReLU
        culprits = {type(m).__name__ for m in self.problem.modules() if isinstance(m, kinds) and m.training}
        advice = (
            f"It holds {' and '.join(sorted(culprits))} in training mode: call .eval()."
            if culprits
            else "Switch dropout off with .eval(), and draw any samples once, outside F."
            + f" {PASS_DATA}" * (task.data is None)
        )
        raise ValueError(f"F is random between calls: it gave two answers at one point. {advice}")

    def _least_slope(self, x: Tensor, force: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The unit direction u with the least uᵀJu in a Krylov space of J + Jᵀ, and the size of J.

        Random directions would miss one bad eigenvalue among many good ones.
        """
        delta = (self.eps ** (1 / 3) * spread / 10).maximum(self.eps**0.5 * norm(x))
        transpose = self._transpose_at(x)
        size = min(_SUBSPACE, x.shape[-1])
        basis, images = (x.new_zeros(len(x), size, x.shape[-1]) for _ in range(2))
        candidate = torch.zeros_like(x)
        for k in range(size):
            # The noise carries on where the Krylov space is exhausted.
            candidate = _unit(_unit(candidate) + 1e-3 * _unit(self._noise()))
            for _ in range(2):
                candidate = _unit(candidate - times(basis.mT, times(basis, candidate)))
                moved = self._inside(x + delta * candidate)
                candidate = (moved - x) / delta
            basis[:, k] = candidate
            images[:, k] = ((self.task.operator(moved) - force) / delta).nan_to_num(0.0, 0.0, 0.0)
            candidate = images[:, k] + transpose(candidate).nan_to_num(0.0, 0.0, 0.0)
        # Projection may have shortened or repeated directions, so the basis is made orthonormal here.
        lengths, axes = portable.eigh((basis @ basis.mT).nan_to_num(0.0, 0.0, 0.0))
        axes = axes * lengths.rsqrt().where(lengths > 1e-4, 0.0).unsqueeze(-2)
        slope = norm(images).amax(-2)
        jacobian = axes.mT @ (basis @ (images / slope.where(slope > 0, 1.0).unsqueeze(-1)).mT) @ axes
        least = portable.eigh((jacobian + jacobian.mT).nan_to_num(0.0, 0.0, 0.0))[1][..., 0]
        return _unit(times(basis.mT, times(axes, least))), slope

    def _transpose_at(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """u ↦ Jᵀu; zero where autograd cannot follow F, which leaves a Krylov space of J alone."""
        point, output = x.clone().requires_grad_(), None

        def transpose(u: Tensor) -> Tensor:
            nonlocal output
            if self.differentiable:
                try:
                    if output is None:
                        with torch.enable_grad():
                            output = self.task.operator(point)
                    self.task.calls.count += 1
                    return torch.autograd.grad(output, point, u, retain_graph=True)[0]
                except (RuntimeError, TypeError, ValueError):
                    self.differentiable = False
            return torch.zeros_like(u)

        return transpose

    def _compare(self, x: Tensor, at_x: Tensor, y: Tensor, at_y: Tensor, slope: Tensor) -> None:
        rounding = self.eps ** (2 / 3) * (norm(at_x) + norm(at_y) + slope * (norm(x) + norm(y)))
        new = (dot(at_x - at_y, _unit(x - y)) < -rounding) & ~self.found
        self.x, self.y, self.found = x.where(new, self.x), y.where(new, self.y), self.found | new


def _unit(u: Tensor) -> Tensor:
    return u / norm(u).clamp(min=torch.finfo(u.dtype).tiny)
