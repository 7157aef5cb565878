"""Whatever happens on one rank, the other neither hangs nor goes its own way."""

import re
import time
import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.checkpoints.cases import assert_same, payoffs, save_at_every_check
from tests.checkpoints.processes import CONTEXT, wait_until
from tests.distributed.launch import outcomes, results, two_ranks
from tests.distributed.test_splits import regression
from tests.monitors.events import read_run
from torchpp import ConvergenceWarning, Inclusion, MatrixGame, Status, methods, sets, solve
from torchpp.distributed import solve_batch, split_rows, split_sum
from torchpp.terms import GroupNorm

A = payoffs(5, 4, seed=6)


def rows(rank):
    return split_rows(A.tensor_split(2)[rank])


WAYS = {
    "rows": lambda rank, **options: solve(rows(rank), **options),
    "sum": lambda rank, **options: solve(
        split_sum(regression(slice(rank, None, 2), 14)), select="any", tol=1e-12, **options
    ),
    "batch": lambda rank, **options: solve_batch(MatrixGame(payoffs(3 - rank, 30, 40, seed=rank)), **options),
}


FATAL_STEP = {"rows": 3, "sum": 1, "batch": 3}


def work(rank, way, folder, victim=None, waiting=None):
    def wait_to_die(report):
        if rank == victim and report.step >= FATAL_STEP[way]:
            waiting.value = 1
            time.sleep(60)

    save_at_every_check()
    steps = []
    options = {"checkpoint": folder / "run.pt", "log_dir": folder / "logs"}
    return WAYS[way](rank, callback=lambda r: steps.append(r.step) or wait_to_die(r), **options), steps[0]


@pytest.mark.parametrize(("way", "victim"), [("rows", 0), ("rows", 1), ("sum", 1), ("batch", 1)])
def test_a_dead_rank_stops_the_other_and_the_run_resumes(tmp_path, way, victim):
    (tmp_path / "unbroken").mkdir()
    unbroken, _ = results(tmp_path, work, way, tmp_path / "unbroken")[0]
    waiting = CONTEXT.RawValue("b", 0)
    with two_ranks(tmp_path, work, way, tmp_path, victim, waiting) as (processes, outcome):
        wait_until(lambda: waiting.value, *processes)
        processes[victim].kill()
        error = outcome(1 - victim)
    assert isinstance(error, ConnectionError)
    assert "lost contact with another rank" in str(error)

    for solution, first_step in results(tmp_path, work, way, tmp_path):
        assert first_step >= FATAL_STEP[way]
        assert_same(solution, unbroken)
    curves = [read_run(folder / "logs")["certificate/v_norm"] for folder in (tmp_path, tmp_path / "unbroken")]
    assert curves[0] == curves[1]
    assert not list((tmp_path / "logs").glob("solve-*"))


def resume_rows(rank, path):
    steps = []
    return solve(rows(rank), checkpoint=path, callback=lambda report: steps.append(report.step)), steps[0]


def test_a_checkpoint_of_one_process_resumes_on_two(tmp_path):
    options = {"method": methods.PrimalDual()}
    with pytest.warns(ConvergenceWarning):
        solve(MatrixGame(A), **options, checkpoint=tmp_path / "run.pt", max_steps=32)
    solution, first_step = results(tmp_path, resume_rows, tmp_path / "run.pt")[1]
    assert first_step == 32
    torch.testing.assert_close(solution.point, solve(MatrixGame(A), **options).point, rtol=0, atol=1e-9)


def stop_on_one_rank(rank):
    warnings.simplefilter("ignore", ConvergenceWarning)
    asked = solve(rows(rank), callback=(lambda report: report.step > 0) if rank else None)
    if rank:
        clock = time.monotonic
        ticks = iter(range(10**6))
        time.monotonic = lambda: clock() + next(ticks)  # This rank's clock runs fast.
    return asked, solve(rows(rank), max_seconds=20)


def test_one_ranks_callback_or_clock_stops_both_at_the_same_step(tmp_path):
    first, second = results(tmp_path, stop_on_one_rank)
    for mine, theirs, status in zip(first, second, (Status.STOPPED, Status.MAX_SECONDS), strict=True):
        assert mine.status == status
        assert_same(mine, theirs)


def _shard():
    return split_sum(Inclusion(lambda z: z - 3, sets.Box(0.0, 1.0)))


MISTAKES = {
    "InteriorPoint .* split by rows.*use PrimalDual": lambda r, _: solve(
        rows(r), method=methods.InteriorPoint()
    ),
    "Tseng .* split by rows.*use PrimalDual": lambda r, _: solve(rows(r), method=methods.Tseng()),
    "only by PrimalDual.*max_entropy": lambda r, _: solve(rows(r), select="max_entropy"),
    "agree in their length": lambda r, _: split_rows(A[:, r:]),
    r"payoffs\[0, 0\] is nan": lambda r, _: split_rows(A * (torch.nan if r else 1)),
    "has no gradients": lambda r, _: split_rows(A.clone().requires_grad_(bool(r))),
    "No such file": lambda r, folder: split_rows(folder / "missing.npy"),
    "differ in their method, select, tolerance": lambda r, _: solve(rows(r), tol=1e-3 if r else None),
    "differ at step 0": lambda r, _: solve(rows(r), payoffs(9, seed=r)),
    "differ in their dimension": lambda r, _: solve(_shard(), torch.zeros(2 + r)),
    "takes an Inclusion or a Game": lambda r, _: split_sum(MatrixGame(A)),
    "cannot be differentiated": lambda r, _: (
        solve(_shard(), torch.zeros(2).requires_grad_()).point.sum().backward()
    ),
    "on every rank, or on none": lambda r, folder: solve(
        rows(r), checkpoint=folder / "run.pt" if r else None
    ),
    "Cannot resume": lambda r, folder: solve(rows(r), checkpoint=folder / "file"),
    "Cannot write the checkpoint": lambda r, folder: solve(rows(r), checkpoint=folder / "missing" / "run.pt"),
    "Cannot write logs": lambda r, folder: solve(rows(r), log_dir=folder / "file" / "logs"),
    "division by zero": lambda r, _: solve(rows(r), callback=lambda report: 1 / (1 - r)),
    "needs a batch": lambda r, _: solve_batch(MatrixGame(A if r else A[None])),
    "must agree in kind": lambda r, _: solve_batch(MatrixGame(A[None, r:])),
    "dtype and shape": lambda r, _: solve_batch(MatrixGame((A.T if r else A)[None])),
    "it is empty": lambda r, folder: solve_batch(MatrixGame(A[None]), checkpoint=folder / "file"),
}


def make_every_mistake(rank, folder):
    messages = []
    for mistake in MISTAKES.values():
        with pytest.raises((ValueError, TypeError, OSError, RuntimeError, ZeroDivisionError)) as caught:
            mistake(rank, folder)
        messages.append(str(caught.value))
    return messages


def test_a_mistake_on_any_rank_is_named_on_all(tmp_path):
    (tmp_path / "file").touch()
    for messages in results(tmp_path, make_every_mistake, tmp_path):
        assert [
            (cause, said)
            for cause, said in zip(MISTAKES, messages, strict=True)
            if not re.search(cause, said)
        ] == []


def fail_in_the_operator(rank):
    def force(z):
        if rank and next(calls, None) is None:
            raise FloatingPointError("a bad sample")
        return (z - 3).sinh()

    calls = iter(range(12))
    return solve(split_sum(Inclusion(force)), torch.zeros(3, dtype=torch.float64))


def test_an_error_in_one_ranks_operator_ends_both(tmp_path):
    assert [type(error) for error in outcomes(tmp_path, fail_in_the_operator)] == [
        ConnectionError,
        FloatingPointError,
    ]


class AtomicAdds(TorchDispatchMode):
    """As on a GPU, `index_add` takes its terms in any order, unless it is told to be deterministic."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten.index_add.default and not torch.are_deterministic_algorithms_enabled():
            into, dim, index, terms = args
            order = torch.randperm(len(index))
            args = into, dim, index[order], terms.index_select(dim, order)
        return func(*args, **(kwargs or {}))


def group_lasso(rank):
    torch.use_deterministic_algorithms(False)
    torch.manual_seed(rank)
    target, penalty = payoffs(1, 40, seed=rank)[0], GroupNorm(torch.arange(40) % 2)
    with AtomicAdds():
        problem = split_sum(Inclusion(lambda z: z - target, penalty))
        solution = solve(problem, torch.ones_like(target))
        unordered = [penalty.resolvent(target, 0.5) for _ in range(20)]
    assert not all(torch.equal(unordered[0], each) for each in unordered)
    return solution


def test_ranks_stay_together_where_index_add_has_no_order(tmp_path):
    first, second = results(tmp_path, group_lasso)
    assert_same(first, second)
    mean = (payoffs(1, 40, seed=0) + payoffs(1, 40, seed=1)).view(20, 2) / 2
    torch.testing.assert_close(first.point, (mean * (1 - 0.5 / mean.norm(dim=0))).flatten())
