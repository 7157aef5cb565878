"""`solve` and `iterate`: the driver, joined to the monitors."""

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import torch

from torchpp._driver.direct import DirectRun, direct_solution, take_direct_step
from torchpp._driver.records import Report, Solution
from torchpp._driver.run import Run
from torchpp._driver.stopping import Stopping
from torchpp._gradients import attach_gradients
from torchpp._monitors.training import TrainingLog
from torchpp._opaque import opaque
from torchpp._problems.task import Problem
from torchpp._ranks import Ranks
from torchpp._status import ConvergenceWarning, warn_caller
from torchpp._transforms.capture import is_transformed
from torchpp._transforms.solving import solve_transformed
from torchpp._watch import Watchers, run_to_end
from torchpp.methods._base import Method

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


@opaque
def solve(
    problem: Problem,
    anchor: object = None,
    *,
    select: Literal["nearest", "any", "max_entropy"] = "nearest",
    method: Method[Any] | None = None,
    tol: float | None = None,
    atol: float | None = None,
    start: object = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    writer: "SummaryWriter | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    callback: Callable[[Report], object] | None = None,
) -> Solution:
    """Find the solution nearest the anchor, with a certificate.

    A solve that does not converge returns its best certified point, and gives a `ConvergenceWarning`.
    If the problem or the anchor requires grad, so do the point, the strategies and the value.

    Args:
        problem: What to solve.
        anchor: x₀: a tensor `(..., d)`, or one for each player. By default a point inside the set.
        select: "nearest", "any", which may be faster, or for a matrix game "max_entropy".
        method: An instance from `torchpp.methods`. By default it is chosen from the problem.
        tol: The bound on the duality gap, or on max(‖v‖, ε), as a fraction of `Solution.scale`.
            By default 1e-8 in float64 and 1e-5 in float32.
        atol: That bound in the problem's own units, instead of `tol`.
        start: A point or an earlier `Solution`. It changes the cost, never the nearest answer.
        max_steps: By default a limit that suits the method.
        max_seconds: Tested after each step.
        log_dir: A folder or URL for TensorBoard. If it already holds a run, a new folder is made inside it.
        writer: Your own `SummaryWriter`, instead of `log_dir`. It is flushed and left open.
        checkpoint: A file to save progress in. If it exists, the solve resumes from it, not from `start`.
        progress: Show a bar if the solve is long and standard error is a terminal.
        callback: Gets a `Report` at each check, and stops the solve by returning True.
    """
    watchers = Watchers(
        log_dir=log_dir, writer=writer, checkpoint=checkpoint, progress=progress, callback=callback
    )
    stopping = Stopping(select=select, tol=tol, atol=atol, max_steps=max_steps, max_seconds=max_seconds)

    def finish(problem: Problem, anchor: object, start: object, order: int) -> Solution:
        direct = take_direct_step(problem, anchor, start, method, stopping)
        if direct is not None and direct.complete and watchers.absent:
            solution = direct_solution(direct)
            if not (direct.requires_grad and torch.is_grad_enabled()):
                return solution
            ended = DirectRun(problem, anchor, start, stopping, direct)
            return attach_gradients(problem, anchor, ended, solution, None, order)
        begin = partial(Run, problem, anchor, method=method, stopping=stopping, direct=direct)
        with Ranks.same_bits(getattr(problem, "_ranks", None)):
            run, solution = run_to_end(problem, begin, start, watchers, method_given=method is not None)
        _warn(run, solution)
        # On a problem that is split over ranks, only the first has opened its log.
        if not isinstance(log := watchers.writer, TrainingLog) or solution.log_dir is None:
            return attach_gradients(problem, anchor, run, solution, None, order)
        solution = attach_gradients(problem, anchor, run, solution, log.residual_listener(), order)
        log.end_pass(run.report(), solution)
        return solution

    if not is_transformed():
        return finish(problem, anchor, start, 2)
    begin = partial(Run, problem, anchor, method=method, stopping=stopping)
    return solve_transformed(problem, anchor, start, begin, finish)


def iterate(
    problem: Problem,
    anchor: object = None,
    *,
    select: Literal["nearest", "any", "max_entropy"] = "nearest",
    method: Method[Any] | None = None,
    tol: float | None = None,
    atol: float | None = None,
    start: object = None,
    max_steps: int | None = None,
) -> Iterator[Report]:
    """A `Report` for step 0 and for each step after it, until every element has ended.

    The arguments are those of `solve`, and are checked at once. The last report's `status` tells the outcome.
    """
    stopping = Stopping(select=select, tol=tol, atol=atol, max_steps=max_steps, max_seconds=None)
    direct = take_direct_step(problem, anchor, start, method, stopping)
    with Ranks.same_bits(getattr(problem, "_ranks", None)):
        return _reports(Run(problem, anchor, start, method, stopping, direct))


def _reports(run: Run) -> Iterator[Report]:
    told: set[str] = set()
    for _ in run.checks(every_step=True):
        for news in (run.notice, run.finding):
            if news is not None and news not in told:
                told.add(news)
                warnings.warn(news, ConvergenceWarning, stacklevel=2)
        yield run.report()


def _warn(run: Run, solution: Solution) -> None:
    if run.notice is not None and run.notice[1:-1] not in solution.message:
        warn_caller(run.notice)
    if run.finding is not None or not solution.converged.all():
        warn_caller(solution.message)
