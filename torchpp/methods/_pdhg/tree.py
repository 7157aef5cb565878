"""Restarted Halpern PDHG on a tree. Vectors are `(batch, runs, length)`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import dot, norm, widen
from torchpp._problems.task import Claim
from torchpp._problems.trees.task import TreeTask
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._pdhg import loop
from torchpp.methods._pdhg.tree_step import Saddle, Side, TreePlayer, advance, restarted

_LONGEST_EPOCH = 0.15
"""As a share of all steps so far. It is shorter than for a table, because only a restart adapts the steps."""
_FIRST_RHO = 0.03
"""ρ as a share of the median payoff."""


class _Points(NamedTuple):
    x: Tensor
    y: Tensor


class TreeState(NamedTuple):
    goal: Goal
    saddle: Saddle
    x: TreePlayer
    y: TreePlayer
    epoch: loop.Epoch
    rho: Tensor
    """ρ, in the game's units."""
    relaxed: Tensor
    """Whether ρ has changed since the last restart."""
    previous: _Points
    stalls: Tensor
    advance: Callable[[TreePlayer, Tensor, Tensor], tuple[TreePlayer, Tensor]]
    steps: int = 0


@dataclass(frozen=True, kw_only=True)
class TreePrimalDual(Method[TreeState]):
    """For the nearest equilibrium it makes two runs, and in each one player also pays ρ‖z − x₀‖²/2."""

    compile: bool = False

    _max_steps: ClassVar[int] = 500_000
    _max_block: ClassVar[int] = 256

    def _init(self, task: TreeTask, goal: Goal) -> TreeState:
        saddle, dtype = Saddle.of(task), task.anchor.dtype
        start = task.nearest_plan(task.anchor if task.start is None else task.start)
        distance = task.anchor.abs().amax(-1, keepdim=True).clamp(min=1)
        rho = _FIRST_RHO * saddle.unit / distance
        zero = task.anchor.new_zeros(len(start), 2 if goal.nearest else 1, 1)

        def player(index: int, side: Side) -> TreePlayer:
            plan, anchor = (task.split(each.to(dtype))[index].unsqueeze(-2) for each in (start, task.anchor))
            z = side.lift(plan) + zero
            weights, travel = torch.zeros_like(z), torch.ones_like(z)
            if goal.nearest:
                weights[:, index, : side.sequences] = rho / saddle.unit
            step = side.steps(travel, z.new_ones(*z.shape[:2], side.matrix.shape[1]))
            lower = side.lift(torch.zeros_like(plan), -torch.inf)
            return TreePlayer(z, z.clone(), z.clone(), travel, step, weights, side.lift(anchor), lower)

        x, y, none = player(0, saddle.x), player(1, saddle.y), torch.zeros_like(rho)
        chosen = loop.compile_or_warn(advance, x, x.point.clone(), zero.clone()) if self.compile else advance
        epoch = loop.Epoch(zero, zero, zero)
        return TreeState(goal, saddle, x, y, epoch, rho, none > 0, _Points(x.point, y.point), none, chosen)

    def _step(self, task: TreeTask, state: TreeState) -> TreeState:
        saddle, gain = state.saddle, state.saddle.x.gain(state.y.iterate)
        weight, epoch = state.epoch.next()
        task.calls.count += gain.shape[-2]
        x, reflected = state.advance(state.x, gain, weight)
        y, _ = state.advance(state.y, saddle.y.gain(reflected), weight)
        previous = _Points(state.x.point, state.y.point)
        new = state._replace(x=x, y=y, epoch=epoch, previous=previous, steps=state.steps + 1)
        if new.steps % loop.PERIOD:
            return new
        task.calls.count += gain.shape[-2]
        moves = [x.point - state.x.iterate, y.point - state.y.iterate]
        coupling = dot(moves[0], saddle.x.gain(y.point) - gain)
        force = new.relaxed.unsqueeze(-1) | (new.epoch.length >= _LONGEST_EPOCH * new.steps)
        new = loop.end_period(new, restarted(saddle, x, y), moves, coupling, force)
        size = norm(torch.cat([x.point, y.point], -1).flatten(1))
        stalls = loop.count_stalls(new.stalls, moves, size, new.relaxed)
        return new._replace(stalls=stalls, relaxed=torch.zeros_like(new.relaxed))

    def _review(self, task: TreeTask, state: TreeState) -> tuple[TreeState, Progress]:
        x, y, saddle = state.x, state.y, state.saddle

        def plans(first: Tensor, second: Tensor) -> Tensor:
            parts = first[:, : saddle.x.sequences], second[:, : saddle.y.sequences]
            return task.plans.repair(widen(torch.cat(parts, -1)))

        # Each player's plan comes from the run in which that player is drawn to the anchor.
        point = plans(x.point[:, 0], y.point[:, -1])
        previous = plans(state.previous.x[:, 0], state.previous.y[:, -1])
        triple, witness, provisional = task.triple_at(point), None, None
        if state.goal.nearest:
            witness = plans(x.point[:, -1], y.point[:, 0]) / state.rho
            excess = loop.squared_excess(task, point, task.losses(witness))
            eps = torch.finfo(state.rho.dtype).eps
            # The excess bounds the square of the error in the point, so the driver's test alone is loose.
            provisional = excess > 10 * state.goal.tol.clamp(min=8 * eps) * dot(point, point)
            allowed = loop.allowed_gap(state.goal, task.scale_at(point), eps)
            relax, factor = loop.relaxation(dot(point, triple.v), allowed, state.rho, excess)
            x, y = (each._replace(rho=each.rho * factor.unsqueeze(-1)) for each in (x, y))
            state = state._replace(x=x, y=y, rho=state.rho * factor)
            state = state._replace(relaxed=state.relaxed | relax, stalls=state.stalls.masked_fill(relax, 0))
        step = torch.cat([x.step, y.step], -1)[:, 0].log().mean(-1, keepdim=True).exp() / saddle.unit
        return state, loop.report(Claim(triple, witness=witness), previous, step, state.stalls, provisional)
