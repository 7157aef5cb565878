import itertools
import signal

import numpy as np
import pytest
import torch

from tests.checkpoints.cases import CASES, assert_same, network, payoffs, solve_case
from torchpp import Inclusion, MatrixGame, Status, methods, solve
from torchpp._driver.run import Run
from torchpp._saved import checkpoint
from torchpp._saved.container import pack, unpack

pytestmark = pytest.mark.filterwarnings("ignore::torchpp.ConvergenceWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


def steps_of(name, **options):
    steps = []
    return solve_case(name, callback=lambda report: steps.append(report.step), **options), steps


def rewrite(path, change):
    record = unpack(path.read_bytes(), "checkpoint", 1)
    change(record)
    path.write_bytes(pack("checkpoint", 1, record))


def test_the_cases_cover_every_method():
    covered = {solve_case(name, max_steps=0).method for name in CASES}
    assert covered >= {name for name in methods.__all__ if name != "Method"}


@pytest.mark.parametrize("name", CASES)
def test_an_interrupt_between_checks_loses_nothing(path, monkeypatch, name):
    unbroken, checks = steps_of(name)
    assert unbroken.converged.all()
    take_steps = Run._take_steps
    for stop in checks[1 :: len(checks) // 5 + 1]:

        def interrupted(run, block, stop=stop):
            take_steps(run, block)
            if run.steps >= stop:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Run, "_take_steps", interrupted)
            with pytest.raises(KeyboardInterrupt):
                solve_case(name, checkpoint=path)
        assert torch.load(path, weights_only=True)["solution"]["steps"] == checks[checks.index(stop) - 1]
    assert_same(solve_case(name, checkpoint=path), unbroken)

    again, steps = steps_of(name, checkpoint=path)
    assert steps == [unbroken.steps]
    assert_same(again, unbroken)


def test_the_library_installs_no_signal_handler(path):
    def handlers():
        return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]

    before, during = handlers(), []
    solve_case("newton, game", checkpoint=path, callback=lambda _: during.extend(handlers()))
    assert during[:2] == before


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_steps": 5}, Status.MAX_STEPS),
        ({"max_seconds": 0}, Status.MAX_SECONDS),
        ({"callback": lambda report: report.step == 5}, Status.STOPPED),
    ],
)
def test_a_solve_that_met_a_limit_goes_on_without_it(path, limit, status):
    assert solve_case("newton", checkpoint=path, **limit).status == status
    assert_same(solve_case("newton", checkpoint=path), solve_case("newton"))


def test_max_steps_counts_the_steps_of_all_calls(path):
    assert [solve_case("tseng", checkpoint=path, max_steps=n).steps for n in (5, 5, 8)] == [5, 5, 8]


def test_a_checkpoint_takes_the_place_of_start(path):
    unbroken = solve_case("tseng, warm")
    solve_case("tseng, warm", checkpoint=path, max_steps=0)
    assert_same(solve_case("tseng, warm", checkpoint=path, start=None), unbroken)


def test_saves_are_spaced_in_time_and_the_last_check_is_kept(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS", 1e6)
    seen = []
    solution = solve_case(
        "newton",
        checkpoint=path,
        callback=lambda _: seen.append(torch.load(path, weights_only=True)["solution"]["steps"]),
    )
    assert set(seen) == {0}
    assert torch.load(path, weights_only=True)["solution"]["steps"] == solution.steps


def _drop_a_field(record):
    del record["state"]["snapshot"]["fields"]["state"]["fields"]["previous"]


CHANGES = {
    "signature": lambda record: record["state"].update(layout="older"),
    "field": _drop_a_field,
    "class": lambda record: record["state"]["snapshot"]["fields"]["state"].update(tag="unknown"),
    "version": lambda record: record["state"].update(version=99),
    "default method": lambda record: record["solve"].update(method="Another"),
    "everything": lambda record: record.update(state={}),
}


@pytest.mark.parametrize(
    ("name", "change"), [*itertools.product(["newton"], CHANGES), ("primal-dual", "field")]
)
def test_another_layout_restarts_from_the_best_point(path, name, change):
    unbroken, checks = steps_of(name)
    stopped = solve_case(name, checkpoint=path, max_steps=checks[len(checks) // 2])
    rewrite(path, CHANGES[change])
    reports = []

    def stop_soon(report):
        reports.append(report)
        return len(reports) == 3

    with pytest.warns(RuntimeWarning, match="layout of another release, so the solve restarts"):
        solve_case(name, checkpoint=path, callback=stop_soon)
    assert reports[0].step == stopped.steps
    torch.testing.assert_close(reports[0].point, stopped.point)
    solution = solve_case(name, checkpoint=path)  # With no second warning.
    assert solution.converged
    torch.testing.assert_close(solution.point, unbroken.point, atol=1e-5, rtol=0)


def test_a_tighter_tolerance_is_met(path):
    loose = solve_case("primal-dual", checkpoint=path, tol=1e-3)
    with pytest.warns(RuntimeWarning, match="another tolerance"):
        tight = solve_case("primal-dual", checkpoint=path)
    assert tight.converged
    assert tight.gap < 2e-8 < loose.gap


@pytest.mark.parametrize("name", ["newton", "interior point, batch", "smooth", "maximum entropy", "tree"])
def test_a_stored_certificate_is_not_taken_on_trust(path, name):
    unbroken = solve_case(name, checkpoint=path)

    def move_the_point(record):
        best = record["state"]["snapshot"]["fields"]["entries"]["fields"]["best"]["fields"]["triple"][
            "fields"
        ]
        best["y"] = best["y"].roll(1, -1)
        record["solution"]["point"] = record["solution"]["point"].roll(1, -1)

    rewrite(path, move_the_point)
    with pytest.warns(RuntimeWarning, match="does not hold on this data"):
        solution = solve_case(name, checkpoint=path)
    torch.testing.assert_close(solution.point, unbroken.point, atol=1e-5, rtol=0)


def test_an_operator_that_rounds_differently_is_the_same_problem(path):
    problem, options = network(40)
    solve(problem, **options, checkpoint=path, max_steps=5)
    steps = []
    other = Inclusion(lambda z: problem.F(z) / 3 * 3 * (1 + 1e-15), problem.B)
    assert solve(other, **options, checkpoint=path, callback=lambda r: steps.append(r.step)).converged
    assert steps[0] == 5


def test_a_resumed_solve_has_gradients_and_works_in_inference_mode(path):
    table = payoffs(30, 40).requires_grad_()
    with torch.inference_mode():
        for limit in (2, 3):
            assert solve(MatrixGame(table.detach()), checkpoint=path, max_steps=limit).steps == limit
    solution = solve(MatrixGame(table), checkpoint=path)
    solution.value.backward()
    torch.testing.assert_close(table.grad, torch.outer(*solution.strategies))


def test_a_numpy_string_and_a_short_schedule_can_be_saved(tmp_path):
    game, method = MatrixGame([[3, -1], [-2, 4]]), methods.Tseng(alpha=([0.1] * 20).__getitem__)
    options = {"select": np.str_("any"), "method": method, "checkpoint": tmp_path / "run.pt"}
    solve(game, max_steps=3, **options)
    reports = []
    solve(game, max_steps=6, callback=reports.append, **options)
    assert (reports[0].step, reports[-1].step) == (3, 6)
