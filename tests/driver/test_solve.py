import numpy as np
import pytest
import torch

import torchpp
from tests.reference import duality_gap
from torchpp import ConvergenceWarning, MatrixGame, Status, methods, solve

PAYOFFS = np.random.default_rng(0).uniform(-1, 1, (12, 14))
GAME = MatrixGame(PAYOFFS)


@pytest.mark.parametrize("method", [None, methods.PrimalDual(), methods.WorkingSet(), methods.Tseng()])
def test_running_out_of_steps_returns_a_certified_point_and_warns(method):
    with pytest.warns(ConvergenceWarning, match="ran out of steps after 3 steps"):
        solution = solve(GAME, method=method, max_steps=3)
    assert (solution.status, solution.steps, bool(solution.converged)) == (Status.MAX_STEPS, 3, False)
    assert solution.gap.item() == pytest.approx(duality_gap(PAYOFFS, solution.point))


def test_running_out_of_time_has_its_own_status():
    with pytest.warns(ConvergenceWarning, match="ran out of time"):
        assert solve(GAME, max_seconds=0).status == Status.MAX_SECONDS


def test_a_solution_that_is_not_shown_to_be_nearest_has_its_own_status():
    with pytest.warns(ConvergenceWarning, match="nearest"):
        solution = solve(MatrixGame(np.eye(2)[[0, 0, 1]]), start=[0.5, 0, 0.5, 0.5, 0.5], max_steps=0)
    assert (solution.status, solution.gap, bool(solution.converged)) == (Status.NOT_NEAREST, 0, False)


def test_a_callback_sees_every_step_and_can_stop_the_solve():
    reports = []
    with pytest.warns(ConvergenceWarning, match="callback"):
        solution = solve(GAME, callback=lambda report: reports.append(report) or report.step == 2)
    assert [report.step for report in reports] == [0, 1, 2]
    assert solution.status == Status.STOPPED
    assert solution.gap == min(report.gap for report in reports)


def test_tol_is_relative_and_atol_is_absolute():
    game, options = MatrixGame(1e3 * PAYOFFS), {"method": methods.PrimalDual(), "select": "any"}
    relative, absolute = solve(game, tol=1e-3, **options), solve(game, atol=1e-3, **options)
    assert absolute.gap <= 1e-3 < relative.gap <= 1e-3 * relative.scale


def test_autocast_does_not_spoil_the_certificate():
    payoffs = torch.tensor(PAYOFFS, dtype=torch.float32)
    with torch.autocast(payoffs.device.type, dtype=torch.bfloat16):
        solution = solve(MatrixGame(payoffs), method=methods.PrimalDual(), select="any")
    assert solution.converged
    assert duality_gap(payoffs, solution.point) <= 1.1e-5 * solution.scale


def test_a_solve_leaves_global_settings_alone():
    def settings():
        return torch.get_rng_state().tolist(), torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    before = settings()
    for _ in torchpp.iterate(GAME, method=methods.WorkingSet()):
        assert settings() == before


@pytest.mark.parametrize("method", [methods.InteriorPoint(), methods.PrimalDual(), methods.WorkingSet()])
def test_iterate_reports_every_step(method):
    reports = list(torchpp.iterate(GAME, method=method, max_steps=3))
    assert [report.step for report in reports] == list(range(4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"select": "best"}, "select must be"),
        ({"tol": 1e-3, "atol": 1e-3}, "not both"),
        ({"tol": 0}, "tol must be greater than 0"),
        ({"max_steps": 1.5}, "max_steps must be an integer"),
        ({"max_seconds": -1}, "max_seconds must be at least 0"),
        ({"method": methods.Tseng}, "an instance"),
        ({"callback": 3}, "callback must be"),
        ({"writer": "runs"}, "pass log_dir"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(GAME, **options)


def test_a_bare_table_is_refused_with_advice():
    with pytest.raises(TypeError, match=r"MatrixGame\(payoffs\)"):
        solve(PAYOFFS)
