"""The fast way to a unique equilibrium: estimate its support, and correct the estimate by pivots."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, length, take
from torchpp._problems.matrix.task import MatrixTask
from torchpp.methods._base import Goal
from torchpp.methods._interior.central_path import Candidate, CentralPath
from torchpp.methods._interior.crossover import estimate, simplex
from torchpp.methods._interior.crossover.packing import Packing
from torchpp.methods._interior.crossover.vertex import solve_at_vertex
from torchpp.methods._interior.matrix_path import open_path

_MOST_STEPS = 12
"""In float32. About five identify the support; a game that needs many more has run out of digits."""
_USUAL_STEPS = 8
"""For a large game on a GPU."""


class Crossover(NamedTuple):
    """The support comes from `path`, or from a `warm` origin. A batch of small games needs none."""

    goal: Goal
    origin: Tensor
    losses: Tensor
    packing: Packing
    path: estimate.Float32Path | None = None
    warm: bool = False
    steps: int = 0
    finished: bool = False


def begin(game: MatrixTask, goal: Goal) -> Crossover | CentralPath:
    if game.start is not None and not simplex.suits_pivoting(game):
        z = game.as_strategies(game.start)
        losses = game.losses(z)
        regrets = game.regrets(losses)
        gap = dot(z, regrets)
        # From a worse start the pivots would cost more than the float32 steps.
        if (gap <= min(0.8 / min(game.table.shape), 0.02) * game.table.extent.unit).all():
            # Where most unplayed actions are nearly as good as the played ones, the support is uncertain.
            unplayed = z == 0
            doubtful = (unplayed & (regrets < gap)).sum(-1)
            if (doubtful > 8 + 0.3 * unplayed.sum(-1)).any():
                return open_path(game, goal)
            return Crossover(goal, z, losses, Packing.of(game, losses), warm=True)
    z = game.even()
    losses = game.losses(z)
    packing = Packing.of(game, losses)
    path = None if simplex.suits_pivoting(game) else estimate.begin(game, packing, z, losses)
    return Crossover(goal, z, losses, packing, path)


def step(game: MatrixTask, state: Crossover) -> Crossover:
    if state.path is None:
        return state
    game.calls.count += 1
    return state._replace(path=estimate.step(state.path), steps=state.steps + 1)


def ready_for_crossover(state: Crossover) -> bool:
    path = state.path
    if path is None or state.steps >= _MOST_STEPS:
        return True
    # A step changes nothing once it is not needed, so a device is not asked before the answer may be yes.
    early = state.steps < _USUAL_STEPS and estimate.pivots_are_dear(path.payoffs)
    return not (early or path.going.any())


def review(game: MatrixTask, state: Crossover) -> tuple[Crossover, Candidate, Tensor]:
    """The equilibrium where the pivots find it, else the current point; and the point before that."""
    z = previous = state.origin
    path, ready, tableau = state.path, ready_for_crossover(state), None
    if path is not None:
        rows = torch.cat([path.pair, path.previous, path.change], -2)
        z, slack, previous, _, change = estimate.in_game_order(game, rows)
        previous = previous / game.totals(previous)
        if ready and estimate.identifies_support(path).any():
            score = change + 0.5
            tableau = simplex.pivot_from_guess(game, state.packing, score, z.where(score > 0, slack))
    elif state.warm:
        tableau = _pivot_from(game, state.packing, z, state.losses)
    else:
        tableau = simplex.pivot_from_scratch(game, state.packing)
    exact = None if tableau is None else solve_at_vertex(game, tableau, state.goal)
    if exact is not None and path is None and not state.warm:
        exact = _with_last_pivots(game, state, exact)
    if exact is None or not exact.found.all():
        z = z / game.totals(z)
        nowhere = torch.zeros_like(state.goal.tol, dtype=torch.bool)
        inexact = Candidate(game.triple_at(z), torch.zeros_like(z), nowhere)
        exact = inexact if exact is None else choose(exact.found, exact, inexact)
    return state._replace(finished=ready), exact, previous


def _with_last_pivots(game: MatrixTask, state: Crossover, exact: Candidate) -> Candidate:
    """In a large batch, float32 stops a few nearly degenerate games one pivot short."""
    index = (~exact.found).squeeze(-1).nonzero().squeeze(-1)
    goal, (z, v, _) = take(state.goal, index), take(exact.triple, index)
    # An equilibrium that is not proved nearest needs the central path, which then serves them all.
    if not len(index) or not (length(v) > goal.tol * game.table.extent.unit[index]).all():
        return exact
    part = game.subset(index)
    tableau = _pivot_from(part, take(state.packing, index), z, part.losses(z))
    return exact if tableau is None else exact.merged(index, solve_at_vertex(part, tableau, goal))


def _pivot_from(game: MatrixTask, packing: Packing, z: Tensor, losses: Tensor) -> simplex.Tableau | None:
    size = packing.size
    score = z - game.level(z, losses) / size
    margins = score.abs() + (dot(z, game.regrets(losses)) / size).clamp(min=1e-9)
    return simplex.pivot_from_guess(game, packing, score, margins)


def path_after(game: MatrixTask, state: Crossover) -> CentralPath:
    """The float64 path, from where the float32 steps ended."""
    if state.path is None:
        return open_path(game, state.goal)
    z, slack = estimate.in_game_order(game, state.path.pair)
    return open_path(game, state.goal, (z / game.totals(z), slack * state.packing.size))
