"""The method for a game with a temperature."""

from dataclasses import dataclass
from typing import Any

from torchpp._problems.matrix.logit_system import with_entries
from torchpp._problems.matrix.smooth import SmoothTask, imbalance
from torchpp._problems.task import Claim, Kind, Task, Triple
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._smooth import path
from torchpp.methods._smooth.max_entropy import MaxEntropyPath
from torchpp.methods._smooth.path import LogitState
from torchpp.methods._smooth.tree import TreeLogitPath


@dataclass(frozen=True)
class LogitPath(Method[LogitState]):
    """The default for a game with a temperature, and for `select="max_entropy"`.

    It takes Newton steps on the log-probabilities, and lowers the temperature whenever they have caught up.
    For the greatest entropy it goes on until the face of the limit is identified, and solves on that face.
    If rows or columns are of very unlike size, it first looks for that face by interior-point steps.

    Source: the logit equilibria of McKelvey and Palfrey (1995), traced as a homotopy as by Turocy (2005).

    Example:
        ```python
        import torchpp

        game = torchpp.MatrixGame([[1, -1], [-1, 1]], temperature=0.1)
        print(torchpp.solve(game, method=torchpp.methods.LogitPath()).converged)  # tensor(True)
        ```
    """

    selects_nearest = True
    _fits = (Kind.SMOOTH, Kind.MAX_ENTROPY, Kind.SMOOTH_TREE)
    _max_steps = 500
    _max_block = 1

    def _variant(self, task: Task) -> Method[Any]:
        if task.kind is Kind.SMOOTH_TREE:
            return TreeLogitPath()
        return MaxEntropyPath() if task.kind is Kind.MAX_ENTROPY else self

    def _prepare(self, task: SmoothTask, goal: Goal) -> Task:
        return with_entries(task)

    def _init(self, task: SmoothTask, goal: Goal) -> LogitState:
        return path.open_path(task, goal, task.start, task.temperature)

    def _plan(self, task: SmoothTask, state: LogitState) -> LogitState:
        state = path.reheat(task, state)
        return path.with_direction(task, state, state.cooled(task.temperature))

    def _step(self, task: SmoothTask, state: LogitState) -> LogitState:
        return path.advance(task, state)

    def _quiet(self, task: SmoothTask, state: LogitState, watched: bool) -> bool:
        return not (watched or state.is_worth_a_check(task.temperature, task.scale()))

    def _review(self, task: SmoothTask, state: LogitState) -> tuple[LogitState, Progress]:
        v = imbalance(task, state.logits, state.losses, task.temperature)[0]
        claim = Claim(Triple.exact(state.logits.exp(), v))
        return state, path.report(claim, state.previous, 1 / state.temperature, state.stalled, None)
