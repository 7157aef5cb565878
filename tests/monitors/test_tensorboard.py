from types import SimpleNamespace

import numpy as np
import pytest
from torch.utils.tensorboard import SummaryWriter

from tests.monitors.events import read_run
from torchpp import MatrixGame, methods, solve

PAYOFFS = np.random.default_rng(0).uniform(-1, 1, (5, 12, 14))
GAME = MatrixGame(PAYOFFS[0])
FIELDS = {
    "certificate/epsilon": "epsilon",
    "certificate/duality_gap": "gap",
    "iterates/step_gap": "step_gap",
    "iterates/prox_gap": "prox_gap",
    "iterates/anchor_distance": "anchor_distance",
    "iterates/step_length": "step_length",
}
pytestmark = pytest.mark.filterwarnings("ignore::torchpp.ConvergenceWarning")


@pytest.mark.parametrize("method", [None, methods.PrimalDual(), methods.WorkingSet(), methods.Tseng()])
def test_the_curves_are_the_reports(tmp_path, method):
    reports = []
    solution = solve(GAME, method=method, max_steps=300, log_dir=tmp_path, callback=reports.append)
    run = read_run(solution.log_dir)
    assert set(run) == {*FIELDS, "certificate/v_norm", "settings/text_summary"}
    assert len(reports) >= 5
    expected = [(report.step, report.v.norm().item()) for report in reports]
    np.testing.assert_allclose(run["certificate/v_norm"], expected, rtol=1e-6)
    for tag, field in FIELDS.items():
        values = [(report.step, getattr(report, field).item()) for report in reports]
        np.testing.assert_allclose(run[tag], [pair for pair in values if not np.isnan(pair[1])], rtol=1e-6)


def test_a_batch_logs_its_worst_and_its_median_element(tmp_path):
    reports = []
    solve(MatrixGame(PAYOFFS), log_dir=tmp_path, callback=reports.append)
    run, gaps = read_run(tmp_path), np.array([report.gap.tolist() for report in reports])
    for tag, expected in ("", gaps.max(1)), ("_median", np.median(gaps, 1)):
        np.testing.assert_allclose(np.array(run["certificate/duality_gap" + tag])[:, 1], expected, rtol=1e-6)


def test_the_settings_are_logged(tmp_path):
    solve(GAME, method=methods.Tseng(alpha=0.25), max_steps=2, tol=1e-3, log_dir=tmp_path)
    text = read_run(tmp_path)["settings/text_summary"][0][1].decode()
    assert all(part in text for part in ("Tseng(", "alpha=0.25", "tol: 0.001", "shape=(12, 14)"))


def test_a_run_is_on_disk_when_the_solve_raises(tmp_path):
    def fail(report):
        if report.step == 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(GAME, method=methods.Tseng(), log_dir=tmp_path, callback=fail)
    assert [step for step, _ in read_run(tmp_path)["certificate/epsilon"]] == list(range(11))


def test_solves_that_share_a_folder_get_their_own_runs(tmp_path):
    first, second = (solve(GAME, max_steps=steps, log_dir=tmp_path) for steps in (2, 3))
    assert [len(read_run(each.log_dir)["certificate/epsilon"]) for each in (first, second)] == [3, 4]


def test_solves_that_share_a_writer_follow_each_other(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        for _ in range(2):
            solve(GAME, max_steps=2, writer=writer)
        assert [step for step, _ in read_run(tmp_path)["certificate/epsilon"]] == list(range(6))


def test_a_folder_that_cannot_be_written_is_an_error_before_the_solve(tmp_path):
    (tmp_path / "file").touch()
    reports = []
    with pytest.raises(OSError, match="Cannot write logs"):
        solve(GAME, log_dir=tmp_path / "file" / "run", callback=reports.append)
    assert not reports


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"log_dir": False}, "log_dir must be the path of a folder, not bool"),
        ({"writer": SimpleNamespace(add_scalar=print)}, "writer must be a SummaryWriter"),
    ],
)
def test_what_is_no_folder_or_writer_is_refused(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TypeError, match=cause):
        solve(GAME, **options)
    assert not list(tmp_path.iterdir())
