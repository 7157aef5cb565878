"""The other ways to find a classifier's hidden state and its gradient, with their settings in hindsight."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torchdeq import get_deq
from torchdeq.solver import get_solver

from experiments.benchmarks.equilibrium_models import Classifier, Closure, Map

MOST_ITERATIONS = 400
Hidden = Callable[[Classifier, Tensor], Tensor]
"""From a model and a batch of contexts to the hidden states, with their graph."""


class Residuals(NamedTuple):
    """The worst of a batch."""

    forward: float
    """‖z − relu(z − F(z))‖."""
    backward: float
    """‖Mᵀw − g‖ over the positive coordinates of z, as a fraction of ‖g‖."""


def lengths(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors.flatten(1), dim=1)


def forward_residual(closure: Closure, z: Tensor) -> float:
    return float(lengths(z - (z - closure.F(z)).relu()).max())


def backward_residual(closure: Closure, free: Tensor, g: Tensor, w: Tensor) -> float:
    return float((lengths(free * (closure.transposed(w) - g)) / lengths(g).clamp(min=1e-30)).max())


def forward_map(closure: Closure, step: float) -> Map:
    return lambda z: (z - step * closure.F(z)).relu()


def backward_map(closure: Closure, free: Tensor, g: Tensor, step: float) -> Map:
    return lambda w: free * (w - step * (closure.transposed(w) - g))


def orbit(function: Map, point: Tensor) -> Iterator[Tensor]:
    while True:
        yield (point := function(point))


class Schedule(NamedTuple):
    step: float
    iterations: int


def best_schedule(
    map_for: Callable[[float], Map], zero: Tensor, excess: Callable[[Tensor], float]
) -> Schedule:
    """The step that first brings `excess` down to 1: among powers of 2, then by factors of 1.09."""

    def after(step: float, iterations: int) -> float:
        point = next(itertools.islice(orbit(map_for(step), zero), iterations, None))
        return excess(point.nan_to_num(1e9, 1e9, 1e9).clamp(-1e9, 1e9))

    def needed(step: float, limit: int) -> int:
        least = torch.inf
        for count, point in enumerate(itertools.islice(orbit(map_for(step), zero), limit), 1):
            if (now := excess(point)) <= 1:
                return count
            if not now < 10 * (least := min(least, now)):
                break
        return limit + 1

    rough = min((2.0**power for power in range(-5, 2)), key=lambda step: after(step, 20))
    best = Schedule(rough, needed(rough, MOST_ITERATIONS))
    for factor in (2 ** (1 / 8), 2 ** (-1 / 8)):
        step = rough
        while (count := needed(step := step * factor, best.iterations + 1)) <= best.iterations + 1:
            best = Schedule(step, count) if count < best.iterations else best
        if best.step != rough:
            break
    return best


def plain_loop(forward: Schedule, backward: Schedule, goals: Residuals | None = None) -> Hidden:
    """Forward-backward steps in both passes. With `goals` they test their progress, and need no count."""

    def settle(function: Map, point: Tensor, count: int, enough: Tensor | float | None) -> Tensor:
        for _ in range(count if enough is None else MOST_ITERATIONS):
            before, point = point, function(point)
            if enough is not None and (lengths(point - before) <= enough).all():
                break
        return point

    def hidden(model: Classifier, context: Tensor) -> Tensor:
        closure, zero = model.closure(context), torch.zeros(len(context), *model.shape)
        with torch.no_grad():
            enough = goals and forward.step * goals.forward
            z = settle(forward_map(closure, forward.step), zero, forward.iterations, enough)

        def solve_transposed(g: Tensor) -> Tensor:
            enough = goals and backward.step * goals.backward * lengths(g)
            return settle(
                backward_map(closure, z.sign(), g, backward.step), zero, backward.iterations, enough
            )

        force = closure.F(z)
        state = z + (force.detach() - force)
        if state.requires_grad:
            state.register_hook(solve_transposed)
        return state

    return hidden


def with_torchdeq(solver: str, step: float, forward: int, backward: int, tol: float = 0.0) -> Hidden:
    """With implicit gradients. With no `tol` each pass takes just the iterations given."""
    deq = get_deq(
        ift=True,
        f_solver=solver,
        b_solver=solver,
        f_max_iter=forward,
        b_max_iter=backward,
        f_tol=tol,
        b_tol=tol,
        f_stop_mode="rel",
        b_stop_mode="rel",
    )

    def hidden(model: Classifier, context: Tensor) -> Tensor:
        return deq(forward_map(model.closure(context), step), torch.zeros(len(context), *model.shape))[0][-1]

    return hidden


class _ReachedError(Exception):
    pass


def torchdeq_iterations(
    solver: str, function: Map, zero: Tensor, excess: Callable[[Tensor], float], limit: int
) -> int:
    """How many of its iterations bring `excess` down to 1; more than `limit` if that many do not."""
    count = 0

    def watched(point: Tensor, **_: float) -> Tensor:
        nonlocal count
        count += 1
        if excess(image := function(point)) <= 1:
            raise _ReachedError
        return image

    with suppress(_ReachedError):
        with suppress(torch.linalg.LinAlgError):
            get_solver(solver)(watched, zero, max_iter=limit, tol=0.0)
        return limit + 1
    return count


class Tuned(NamedTuple):
    forward: Schedule
    backward: Schedule
    torchdeq: list[tuple[str, float, int, int]]
    """The arguments of `with_torchdeq` that are worth timing."""


@torch.no_grad()
def tune(closure: Closure, z: Tensor, g: Tensor, goals: Residuals) -> Tuned:
    """For the hidden state z, and the loss's gradient g there."""
    zero, free = torch.zeros_like(z), z.sign()

    def forward_excess(point: Tensor) -> float:
        return forward_residual(closure, point) / goals.forward

    def backward_excess(w: Tensor) -> float:
        return backward_residual(closure, free, g, w) / goals.backward

    def counts(solver: str, step: float, limit: int) -> tuple[int, int]:
        def transposed(y: Tensor) -> Tensor:
            return g + free * y - step * closure.transposed(free * y)

        return (
            torchdeq_iterations(solver, forward_map(closure, step), zero, forward_excess, limit),
            torchdeq_iterations(solver, transposed, zero, lambda y: backward_excess(step * free * y), limit),
        )

    forward = best_schedule(partial(forward_map, closure), zero, forward_excess)
    backward = best_schedule(partial(backward_map, closure, free, g), zero, backward_excess)
    # It has one map for both passes, and so one step.
    step = min(forward.step, backward.step)
    plain = counts("fixed_point_iter", step, MOST_ITERATIONS)
    settings = [("fixed_point_iter", step, *plain)]
    for longer in (step, 2 * step):
        if max(found := counts("anderson", longer, max(plain))) <= max(plain):
            settings.append(("anderson", longer, *found))
    return Tuned(forward, backward, settings)
