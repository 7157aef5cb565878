"""The logit path of a game tree. Its logits are those of the behaviour in each information set."""

import torch

from torchpp._batch import largest
from torchpp._problems.task import Claim, Triple
from torchpp._problems.trees.logit_system import TreeLogitSystem
from torchpp._problems.trees.payoffs import Sizes
from torchpp._problems.trees.smooth import SmoothTreeTask
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._smooth import path
from torchpp.methods._smooth.path import CAUGHT_UP, LogitState


class TreeLogitPath(Method[LogitState]):
    _max_steps = 500
    _max_block = 1
    _self_contained = True

    def _init(self, game: SmoothTreeTask, goal: Goal) -> LogitState:
        """Begin at the temperature at which the start, or else the reference, has caught up."""
        t, plans = game.temperature, game.plans
        if game.start is not None:
            logits = game.logits_of(game.repair(game.nearest_plan(game.start)))
        else:
            logits = plans.soft_response(
                t.new_zeros(game.anchor.shape) if game.tilt is None else game.tilt / t
            )
        z = plans.log_plan(logits).exp()
        costs = game.costs(z)
        hot = t.maximum(largest(game.imbalance(logits, costs, t)[0].abs()) / CAUGHT_UP)
        residual, logits = game.imbalance(logits, costs, hot)
        size = t.clamp(min=Sizes.of(game.payoffs.values).unit)
        return LogitState(
            goal, logits, costs, residual, hot, size, torch.zeros_like(z), torch.ones_like(t), z
        )

    def _plan(self, game: SmoothTreeTask, state: LogitState) -> LogitState:
        t = state.cooled(game.temperature)
        if not t.equal(state.temperature):
            state = state.at(t, *game.imbalance(state.logits, state.losses, t))
        z = game.plans.log_plan(state.logits).exp()
        system = TreeLogitSystem(game, game.factoriser, z, state.logits.exp(), t)
        return state._replace(direction=system.solve_levelled(-state.residual, 1e-4))

    def _step(self, game: SmoothTreeTask, state: LogitState) -> LogitState:
        plans, t = game.plans, state.temperature
        reach, change = plans.log_plan(torch.cat([state.logits, state.direction])).chunk(2)
        size = state.size if game.payoffs.least is None else state.size.maximum(0.1 * game.stakes)
        logits, z = plans.groups.log_softmax(path.curved_step(state, reach, change, size)), reach.exp()
        costs = game.costs(plans.log_plan(logits).exp())
        residual, logits = game.imbalance(logits, costs, t)
        sizes = None if game.payoffs.least is None else game.sum_sizes(z, state.logits, t)
        rounding = None if sizes is None else 4 * torch.finfo(t.dtype).eps * sizes
        levelled = plans.advantages(state.logits.exp(), residual)
        trial = state._replace(logits=logits, losses=costs, residual=residual)
        return path.keep_if_better(state, trial, levelled, rounding)._replace(previous=z)

    def _quiet(self, game: SmoothTreeTask, state: LogitState, watched: bool) -> bool:
        return not (watched or state.is_worth_a_check(game.temperature, game.scale()))

    def _review(self, game: SmoothTreeTask, state: LogitState) -> tuple[LogitState, Progress]:
        v = game.imbalance(state.logits, state.losses, game.temperature)[0]
        claim = Claim(Triple.exact(game.plans.log_plan(state.logits).exp(), v))
        return state, path.report(claim, state.previous, 1 / state.temperature, state.stalled, None)
