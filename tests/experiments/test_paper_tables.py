"""The rerun of the paper's tables."""

import numpy as np
import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from experiments import paper_tables
from experiments.paper_rows import Residuals, paper_game, paper_method, paper_row, run_to_paper_stop
from tests import reference


def project(z):
    """On the two simplices, by bisection on each threshold."""
    parts = z.reshape(2, -1)
    low, high = parts.min(1, keepdims=True) - 1, parts.max(1, keepdims=True)
    for _ in range(60):
        middle = (low + high) / 2
        heavy = (parts - middle).clip(0).sum(1, keepdims=True) > 1
        low, high = np.where(heavy, middle, low), np.where(heavy, high, middle)
    return (parts - low).clip(0).ravel()


def test_the_baseline_stops_where_a_plain_loop_does():
    n, alpha = 4, 0.1
    payoffs = np.random.RandomState(42).uniform(-1, 1, size=(n, n))
    step = 0.37 / np.linalg.norm(payoffs, 2)

    def force(z):
        return np.r_[payoffs @ z[n:], -payoffs.T @ z[:n]]

    z = previous = np.full(2 * n, 1 / n)
    count = 0
    while count == 0 or np.linalg.norm((z - previous).reshape(2, n), axis=1).max() >= 1e-4:
        w = z + alpha * (z - previous)
        y = project(w - step * force(w))
        previous, z, count = z, y - step * (force(y) - force(w)), count + 1

    game = paper_game(n)
    stop = run_to_paper_stop(game, paper_method("InertialTseng", alpha, game), 1000, Residuals(game))
    residual = np.linalg.norm(z - project(z - force(z)))
    assert stop == pytest.approx((count, residual, reference.duality_gap(-payoffs, y)), rel=1e-6)


def test_the_papers_rule_stops_large_inertia_far_from_a_solution(tmp_path):
    row = paper_row(paper_game(80), "Tseng", 50, 2, gap=0.09, max_steps=1000, logs=tmp_path)
    assert row.stop.steps == 2
    assert row.stop.gap > 0.1
    assert row.solution.converged
    assert row.solution.steps > 20
    assert reference.duality_gap(-paper_game(80).payoffs, row.solution.point) <= 0.09


def test_one_command_writes_the_table_the_plot_and_the_logs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    paper_tables.main(["--sizes", "80", "--max-steps", "3"])
    (output,) = (tmp_path / "runs").iterdir()
    table = (output / "tables.md").read_text(encoding="utf-8")
    assert table in capsys.readouterr().out
    rows = [line for line in table.splitlines() if line.startswith("| ")][1:]
    assert len(rows) == 13
    assert rows[0].startswith("| Tseng | 0 | 2,616 | no stop |  |  | over 3 |")
    assert rows[-1].startswith("| default")
    assert "over" not in rows[-1]
    assert (output / "residuals.png").read_bytes().startswith(b"\x89PNG")
    assert len(list((output / "n80").iterdir())) == 13
    events = EventAccumulator(str(output / "n80" / "Tseng-alpha-50")).Reload()
    assert [event.step for event in events.Tensors("certificate/duality_gap")] == [0, 1, 2, 3]


@pytest.mark.parametrize("flags", [["--sizes", "7"], ["--gap", "0"], ["--max-steps", "0"]])
def test_a_bad_flag_is_refused(flags, capsys):
    with pytest.raises(SystemExit, match="2"):
        paper_tables.main(flags)
    assert flags[0] in capsys.readouterr().err.splitlines()[-1]
