import re
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from tensorboard.plugins.hparams.metadata import (
    parse_experiment_plugin_data,
    parse_session_start_info_plugin_data,
)
from torch.utils.tensorboard import SummaryWriter

from tests.monitors.events import accumulated, read_run
from torchpp import MatrixGame, Solution, methods, solve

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
    older = {tag for tag in run if not tag.startswith(("accuracy", "log10", "outcome"))}
    assert older == {*FIELDS, "certificate/v_norm", "settings/text_summary"}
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


@pytest.mark.parametrize("method", [None, methods.Tseng()])
def test_logarithms_are_drawn_by_step_and_by_operator_calls(tmp_path, method):
    reports = []
    solution = solve(GAME, method=method, max_steps=50, log_dir=tmp_path, callback=reports.append)
    run, calls = read_run(tmp_path), {report.step: report.operator_calls for report in reports}
    for tag in ("certificate/v_norm", "certificate/epsilon", "certificate/duality_gap", "iterates/prox_gap"):
        plain, logarithm = np.array(run[tag]), np.array(run["log10/" + tag.split("/")[1]])
        positive = plain[:, 1] > 0
        np.testing.assert_allclose(10 ** logarithm[positive, 1], plain[positive, 1], rtol=1e-5)
        assert (logarithm[~positive, 1] < -15).all()
        assert run["log10_by_calls/" + tag.split("/")[1]] == [(calls[step], y) for step, y in logarithm]
    assert 10 ** run["accuracy/log10_error"][-1][1] == pytest.approx(solution.gap.item(), rel=1e-5, abs=1e-15)


def test_a_batch_logs_the_share_that_has_converged(tmp_path):
    solve(MatrixGame(PAYOFFS * (np.arange(5) > 1)[:, None, None]), log_dir=tmp_path)
    shares = [share for _, share in read_run(tmp_path)["certificate/share_converged"]]
    assert (shares[0], shares[-1]) == pytest.approx((0.4, 1))


def test_the_run_itself_has_its_hparams_its_outcome_and_a_layout(tmp_path):
    solution = solve(GAME, method=methods.Tseng(alpha=0.25), max_steps=2, tol=1e-3, log_dir=tmp_path)
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]
    events, run = accumulated(tmp_path), read_run(tmp_path)
    content = events.PluginTagToContent("hparams")
    settings = parse_session_start_info_plugin_data(content["_hparams_/session_start_info"]).hparams
    assert (settings["method"].string_value, settings["tolerance"].number_value) == (
        "Tseng(alpha=0.25)",
        1e-3,
    )
    columns = [
        each.name.tag for each in parse_experiment_plugin_data(content["_hparams_/experiment"]).metric_infos
    ]
    outcome = {tag: run[tag][-1][1] for tag in columns if not tag.startswith("forward")}
    assert (outcome["outcome/converged"], outcome["outcome/operator_calls"]) == (0, solution.operator_calls)
    assert solution.message in run["outcome/text_summary"][0][1].decode()
    layout = Layout.FromString(events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0])
    assert layout.category[0].title == "Certificate"
    for chart in (chart for category in layout.category for chart in category.chart):
        assert sum(bool(re.match(chart.multiline.tag[0], tag)) for tag in run) == 1


def test_a_url_is_no_local_folder_and_can_be_resumed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url = f"memory://bucket/{tmp_path.name}"
    options = {"method": methods.Tseng(), "log_dir": url}
    first = solve(GAME, max_steps=2, **options)
    for steps in (3, 5):
        second = solve(GAME, max_steps=steps, checkpoint="run", **options)
    second.save("solution")
    assert (first.log_dir, Solution.load("solution").log_dir) == (url, f"{url}/solve-2")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "solution"]
    fsspec.filesystem("memory").get(url, "copy", recursive=True)
    curves = [read_run(folder)["log10/v_norm"] for folder in ("copy", "copy/solve-2")]
    assert [[step for step, _ in curve] for curve in curves] == [[0, 1, 2], [0, 1, 2, 3, 4, 5]]
    with pytest.raises(OSError, match="Cannot write logs to 'nosuch://bucket'"):
        solve(GAME, log_dir="nosuch://bucket")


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
        calls = [call for call, _ in read_run(tmp_path)["log10_by_calls/epsilon"]]
        assert calls == sorted(set(calls))
        assert len(calls) == 6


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
