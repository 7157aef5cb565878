"""Interior-point steps for a game tree, on the program whose rows are its flows."""

from dataclasses import dataclass, field, fields
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import dot, largest, widen
from torchpp._complementarity.finish import CLOSE
from torchpp._complementarity.nearest import anchor_offset
from torchpp._complementarity.search import Ending, Search, Searcher
from torchpp._problems.task import Claim
from torchpp._problems.trees.program import program_of
from torchpp._problems.trees.task import TreeTask
from torchpp._status import Status
from torchpp.methods._base import Goal, Method, Progress

_ROUNDING = 1e-12
_SHORTENINGS = (1e-2, 1e-3, 1e-4)


@dataclass(frozen=True)
class _SearchedTree(TreeTask):
    searcher: Searcher = field(kw_only=True)


class TreeSearch(NamedTuple):
    goal: Goal
    search: Search
    previous: Tensor
    previous_answer: Tensor


@dataclass(frozen=True)
class TreeInteriorPoint(Method[TreeSearch]):
    """The tree's own gap and distance bound certify what the search finds."""

    _max_steps: ClassVar[int] = 1_000
    _max_block: ClassVar[int] = 1
    _drops_finished: ClassVar[bool] = False
    _self_contained: ClassVar[bool] = True

    def _prepare(self, game: TreeTask, goal: Goal) -> _SearchedTree:
        parts = {each.name: getattr(game, each.name) for each in fields(TreeTask)}
        inside = game.plans.centre(widen(game.anchor))
        if game.start is not None:
            inside = game.nearest_plan(game.start).lerp(inside, 0.1)
        return _SearchedTree(**parts, searcher=Searcher(program_of(game), goal.nearest, inside))

    def _resumes(self, state: object) -> bool:
        return isinstance(state, TreeSearch)

    def _init(self, game: _SearchedTree, goal: Goal) -> TreeSearch:
        search = game.searcher.begin()
        return TreeSearch(goal, search, search.point.w, search.answer.w)

    def _retire(self, state: TreeSearch, running: Tensor) -> TreeSearch:
        return state._replace(search=state.search.only(running))

    def _step(self, game: _SearchedTree, state: TreeSearch) -> TreeSearch:
        goal, search, _, _ = state
        return TreeSearch(goal, game.searcher.advance(search), search.point.w, search.answer.w)

    def _quiet(self, game: _SearchedTree, state: TreeSearch, watched: bool) -> bool:
        search = state.search
        return not (watched or search.ending.all() or _may_do(state).any())

    def _review(self, game: _SearchedTree, state: TreeSearch) -> tuple[TreeSearch, Progress]:
        search, anchor = state.search, widen(game.anchor)
        n, weight, ended = anchor.shape[-1], search.stage.anchor_weight, search.ending != Ending.NONE
        exact = search.answer.error <= CLOSE
        z = game.repair(search.answer.w.where(exact, search.point.w)[:, :n])
        witness = None
        if state.goal.nearest and (exact.any() or weight.any()):
            on_path = (search.point.w[:, :n] / weight).where(weight > 0, 0.0)
            witness = _witness(game, state, z).where(exact, on_path)
        previous = state.previous[:, :n]
        return state, Progress(
            Claim(game.triple_at(z), witness=witness),
            iterate=search.point.w[:, :n],
            previous=previous,
            centre=anchor.where(weight > 0, previous),
            step_length=1 / weight.where(weight > 0, search.rho * (game.payoffs.spread or 1.0)),
            accepted=exact,
            status=torch.where(ended, Status.PRECISION_LIMIT, Status.RUNNING),
            provisional=~(ended | _may_do(state)),
        )


def _may_do(state: TreeSearch) -> Tensor:
    """The tree's certificate may accept what the search does not: a rougher point, or a rougher proof."""
    search = state.search
    if state.goal.nearest:
        return (search.ending == Ending.NONE) & (search.stage.number > 0) & (search.stage.steps == 0)
    return (search.ending == Ending.NONE) & (search.merit < 1e-2 * state.goal.tol)


def _witness(game: _SearchedTree, state: TreeSearch, z: Tensor) -> Tensor:
    """t·z + tangent, for the least t at which it is non-negative and no unplayed action is worth playing."""
    program, answer = game.searcher.program, state.search.answer
    model, n = program.constant_model, program.n
    tangent, regrets = answer.tangent[:, :n], model.value(answer.w)[:, :n]
    gains = (anchor_offset(program, answer.w) - model.kkt.times(answer.tangent))[:, :n]
    unplayed = (z == 0) & (regrets > _ROUNDING * model.terms(answer.w)[:, :n])
    least = (-tangent / z).where(z > 0, (gains / regrets).where(unplayed, 0.0))
    t = 1.01 * largest(least.maximum(tangent.abs()))
    best = tangent.addcmul(t, z)
    if answer.selected.all():
        return best
    # A large t magnifies rounding. The tangent's long part, back to the first solution, may serve only
    # sequences that are never reached.
    move = z - state.previous_answer[:, :n]
    long_part = (dot(tangent, move) / dot(move, move)).nan_to_num(0.0, 0.0, 0.0) * move
    bound = game.dual_bound(best.clamp(min=0))[1]
    for share in _SHORTENINGS:
        trial = (tangent - (1 - share) * long_part + share * t * z).clamp(min=0)
        new = game.dual_bound(trial)[1]
        best, bound = trial.where(new > bound, best), new.maximum(bound)
    return best
