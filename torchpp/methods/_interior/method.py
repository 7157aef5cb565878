"""Long proximal steps at the anchor, solved by an interior-point method."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpp._batch import dot, norm, pick, put, take
from torchpp._problems.matrix.tables.dense import CopiedTable
from torchpp._problems.matrix.task import MatrixTask
from torchpp._problems.task import Kind, Task, Triple
from torchpp._status import Status
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._interior import matrix_path
from torchpp.methods._interior.central_path import NEGLIGIBLE, Candidate, CentralPath
from torchpp.methods._interior.constrained import ConstrainedInteriorPoint
from torchpp.methods._interior.crossover import phase
from torchpp.methods._interior.crossover.phase import Crossover
from torchpp.methods._interior.matrix_path import SELECTING, SupportEstimate, estimate_support
from torchpp.methods._interior.scaled_face import is_badly_scaled, select_on_face
from torchpp.methods._interior.support import Guess, solve_on_support, verify
from torchpp.methods._interior.tree import TreeInteriorPoint

_MOST_EXCESS = 1e-6
"""How much farther from the anchor than its witness proves an answer may be, and still end the path."""

InteriorState = Crossover | CentralPath


@dataclass(frozen=True)
class InteriorPoint(Method[InteriorState]):
    """The default for small matrix games and batches, for trees, and for constraints. It has no settings.

    On a table, a few pivots find a unique equilibrium. Otherwise it follows the central path towards the
    resolvent J_λ(x₀) for a long step λ. Once it has identified the support, it solves for the limit λ → ∞,
    which is the nearest equilibrium. Constraints are kept as rows with multipliers. It works in float64.

    Source: Mehrotra's predictor-corrector method (1992), with Gondzio's centrality correctors (1996).

    Example:
        ```python
        import torchpp

        game = torchpp.MatrixGame([[3, -1, 2], [-2, 4, 5]])
        print(torchpp.solve(game, method=torchpp.methods.InteriorPoint()).value)  # 1
        ```
    """

    selects_nearest = True
    _fits = (Kind.MATRIX, Kind.TREE, Kind.CONSTRAINED)
    _max_steps: ClassVar[int] = 200
    _max_block: ClassVar[int] = 1
    _self_contained: ClassVar[bool] = True

    def _variant(self, task: Task) -> Method[Any]:
        if task.kind is Kind.CONSTRAINED:
            return ConstrainedInteriorPoint()
        return TreeInteriorPoint() if task.kind is Kind.TREE else self

    def _prepare(self, game: MatrixTask, goal: Goal) -> MatrixTask:
        if isinstance(game.table, CopiedTable):
            return game
        return replace(game, table=CopiedTable(game.table.entries(), game.table.extent, game.anchor.dtype))

    def _init(self, game: MatrixTask, goal: Goal) -> InteriorState:
        return phase.begin(game, goal)

    def _plan(self, game: MatrixTask, state: InteriorState) -> InteriorState:
        if isinstance(state, CentralPath) or not state.finished:
            return state
        return phase.path_after(game, state)

    def _step(self, game: MatrixTask, state: InteriorState) -> InteriorState:
        return phase.step(game, state) if isinstance(state, Crossover) else matrix_path.path_step(game, state)

    def _quiet(self, game: MatrixTask, state: InteriorState, watched: bool) -> bool:
        if isinstance(state, Crossover):
            return not (watched or phase.ready_for_crossover(state))
        return not (watched or estimate_support(game, state).due.any())

    def _review(self, game: MatrixTask, state: InteriorState) -> tuple[InteriorState, Progress]:
        if isinstance(state, Crossover):
            state, answer, previous = phase.review(game, state)
            running = torch.full_like(answer.found, Status.RUNNING, dtype=torch.int64)
            step = (NEGLIGIBLE * game.table.extent.unit).reciprocal_()
            return state, answer.progress(game, state.goal.nearest, previous, step, running, answer.found)
        goal = state.goal
        estimate = estimate_support(game, state)
        answer, singular = _best_answer(game, state, estimate)
        missing = state.centring & ~answer.found & (estimate.late | singular)
        if missing.any() and (missing := missing & is_badly_scaled(game)).any():
            # No one step length suits all of such a game's actions, so stay on this path to its end.
            singular = singular & (estimate.solved | ~missing)
            answer = answer.improved(missing & estimate.late, _solve_scaled, game, state)
        last = ~state.centring & (state.level <= (1e-3 * goal.tol).clamp(min=1e-13))
        status = torch.where(estimate.solved & last, Status.PRECISION_LIMIT, Status.RUNNING)
        final = answer.found | estimate.final
        progress = answer.progress(game, goal.nearest, state.previous, 1 / state.anchor_weight, status, final)
        scale = matrix_path.scale_at(game, state.z, state.losses)
        state = state._replace(
            scale=state.scale.minimum(scale).where(estimate.due, state.scale),
            tried=estimate.support.where(estimate.attempt, state.tried),
            stabilised=state.stabilised or not bool(state.moved.all()),
        )
        turn = estimate.solved | (state.centring & singular & ~answer.found & goal.nearest)
        return matrix_path.next_level(game, state, turn, singular) if turn.any() else state, progress


def _best_answer(game: MatrixTask, path: CentralPath, estimate: SupportEstimate) -> tuple[Candidate, Tensor]:
    """The exact solve where it succeeds, else the path's point; and where that met many equilibria."""
    z, tau, nowhere = path.z, path.anchor_weight, torch.zeros_like(path.moved)
    v = path.losses - path.slack
    # Each player's multiplier is free; this choice makes λv + y − x₀ least.
    v = v - game.totals(v + tau * (z - game.anchor)) / game.totals(torch.ones_like(z))
    answer = Candidate(Triple(z, v, dot(z, path.slack)), (z / tau).masked_fill(path.centring, 0), nowhere)
    index = estimate.attempt.squeeze(-1).nonzero().squeeze(-1)
    if not len(index):
        return answer, nowhere

    # The resolvent does not see singular values far below 1/λ, and the tolerance forgives the smallest.
    cutoff = 0.1 * (path.goal.tol * path.scale).minimum(tau.masked_fill(path.centring, torch.inf))
    step_length = (path.anchor_size / (SELECTING * path.scale)).where(path.centring, 1 / tau)
    guess = Guess(estimate.support, z, step_length, cutoff)
    if len(index) == len(z):
        exact, singular = solve_on_support(game, guess, path.goal)
        return pick(exact.found, exact, answer), singular
    exact, singular = solve_on_support(game.subset(index), take(guess, index), take(path.goal, index))
    return answer.merged(index, exact), put(nowhere, index, singular)


def _solve_scaled(game: MatrixTask, path: CentralPath) -> Candidate:
    z, witness = select_on_face(game, path.z, path.indicator > 0.5, entropy=False)
    z = z.clamp(min=0)
    exact = verify(game, z, [], path.goal)
    if not path.goal.nearest:
        return exact
    excess = norm(z - game.anchor) - game.dual_bound(witness)[1]
    return Candidate(exact.triple, witness, exact.found & (excess <= _MOST_EXCESS))
