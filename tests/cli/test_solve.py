import dataclasses
import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchpp

PUBLIC_GAMES = Path(__file__).resolve().parents[3] / "shared" / "data" / "payoffs"
SMALL = np.array([[3, -1, 2], [-2, 4, 5]])
KEYS = {
    *("format_version", "status", "converged", "message", "value", "gap", "strategies", "labels"),
    *("distance_bound", "v", "epsilon", "scale", "steps", "operator_calls", "method", "log_dir"),
    *("shape", "notes"),
}


def gap(payoffs, strategies):
    x, y = map(np.array, strategies)
    for strategy in (x, y):
        assert strategy.min() >= 0
        assert strategy.sum() == pytest.approx(1, abs=1e-6)
    return (payoffs @ y).max() - (x @ payoffs).min()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("soccer.txt", 0.5),
        ("rrps_bots.csv", 0.334251578787),
        ("atari_agent57_table_minmax.csv", 0.371446939155),
        ("llmfao_crowd_margin.csv", 0),
    ],
)
def test_public_games_give_their_known_values(cli, name, value):
    path = PUBLIC_GAMES / name
    if not path.exists():
        pytest.skip(f"the public game {name} is not beside the checkout")
    payoffs = np.loadtxt(path) if path.suffix == ".txt" else np.genfromtxt(path, delimiter=",")[1:, 1:]
    result = cli("solve --json --no-log", path)
    assert result.code == 0
    assert result.json["value"] == pytest.approx(value, abs=1e-8 * np.ptp(payoffs))
    assert gap(payoffs, result.json["strategies"]) < 1e-8 * np.ptp(payoffs)


def test_json_is_one_object_with_the_promised_keys(cli):
    result = cli("solve small.txt --json")
    record = result.json
    assert (result.code, result.err) == (0, "")
    assert record.keys() == KEYS | {"ratings"}
    assert (record["format_version"], record["status"], record["converged"]) == (1, "converged", True)
    assert record["labels"] == [None, None]
    assert record["value"] == pytest.approx(1)
    assert record["gap"] == pytest.approx(gap(SMALL, record["strategies"]), abs=1e-12)


def test_json_has_null_for_what_is_not_finite(cli, monkeypatch):
    solve = torchpp.solve
    broken = {"gap": torch.tensor(math.inf), "v": torch.tensor([1, math.nan])}
    monkeypatch.setattr(torchpp, "solve", lambda *a, **k: dataclasses.replace(solve(*a, **k), **broken))
    record = cli("solve small.txt --json --no-log").json
    assert (record["gap"], record["v"]) == (None, [1, None])


def test_a_batch_gives_a_list_for_each_field(cli):
    np.save("batch.npy", [SMALL, 2 * SMALL, SMALL + 5])
    record = cli("solve batch.npy --json --no-log").json
    assert record["converged"] == [True] * 3
    assert record["status"] == ["converged"] * 3
    assert record["value"] == pytest.approx([1, 2, 6])
    assert [np.shape(strategy) for strategy in record["strategies"]] == [(3, 2), (3, 3)]


def test_output_holds_the_same_json(cli):
    result = cli("solve clones.csv --json --no-log --output out.json")
    assert Path("out.json").read_text() == result.out
    assert result.json["labels"] == [["rock", "stone", "paper", "scissors"]] * 2


def test_row_minimizes_swaps_the_players_aims(cli):
    record = cli("solve small.txt --json --no-log --row-minimizes").json
    assert record["value"] == pytest.approx(2.375)
    assert gap(-SMALL, record["strategies"]) < 1e-7


@pytest.mark.parametrize("anchor", ["1,0,0,0;0,1,0,0", "-1,-5,0,0,-5,-1,0,0"])
def test_the_anchor_picks_among_clones(cli, anchor):
    row, column = cli("solve clones.csv --json --no-log --anchor", anchor).json["strategies"]
    assert row == pytest.approx([1 / 3, 0, 1 / 3, 1 / 3], abs=1e-6)
    assert column == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3], abs=1e-6)


def test_an_earlier_output_as_anchor_is_found_again(cli):
    cli("solve clones.csv --no-log --anchor 0.3,0.1,0,0;0,1,0,0 --output old.json")
    again = cli("solve clones.csv --json --no-log --anchor old.json").json["strategies"]
    assert again[0] == pytest.approx([4 / 15, 1 / 15, 1 / 3, 1 / 3], abs=1e-6)
    assert np.allclose(again, json.loads(Path("old.json").read_text())["strategies"], atol=1e-6)


def test_each_method_solves_the_game_under_its_own_name(cli):
    names = {}
    for method in ("auto", "interior-point", "primal-dual", "working-set", "tseng", "extragradient"):
        record = cli("solve small.txt --json --no-log --tol 1e-2 --method", method).json
        assert gap(SMALL, record["strategies"]) <= 1e-2 * np.ptp(SMALL)
        names[method] = record["method"]
    assert names["auto"] == names["interior-point"]
    assert len(set(names.values())) == 5


def test_a_tighter_tol_takes_more_steps_to_a_smaller_gap(cli):
    loose, tight = (cli("solve small.txt --json --no-log --method tseng --tol", t).json for t in (0.1, 1e-3))
    assert loose["steps"] < tight["steps"]
    assert gap(SMALL, tight["strategies"]) <= 1e-3 * np.ptp(SMALL)


@pytest.mark.parametrize("method", ["tseng", "extragradient"])
@pytest.mark.parametrize("flag", ["--alpha 0.7", "--sigma 0.1", "--lipschitz 100"])
def test_a_step_parameter_changes_the_iterates(cli, method, flag):
    line = f"solve small.txt --json --no-log --max-steps 8 --method {method}"
    assert cli(f"{line} {flag}").json["strategies"] != cli(line).json["strategies"]


@pytest.mark.parametrize(
    ("flag", "status"), [("--max-steps 2", "max_steps"), ("--max-seconds 1e-9", "max_seconds")]
)
def test_a_limit_gives_exit_code_1_and_the_best_point(cli, flag, status):
    result = cli(f"solve small.txt --json --no-log --method tseng --output out.json {flag}")
    assert (result.code, result.err) == (1, "")
    assert (result.json["status"], result.json["converged"]) == (status, False)
    assert result.json["gap"] == pytest.approx(gap(SMALL, result.json["strategies"]))
    assert Path("out.json").read_text() == result.out


@pytest.mark.parametrize(("dtype", "fits_float32"), [("float32", True), ("float64", False)])
def test_dtype_sets_the_precision(cli, dtype, fits_float32):
    record = cli("solve small.txt --json --no-log --device cpu --dtype", dtype).json
    probability = record["strategies"][0][0]
    assert probability == pytest.approx(0.6, abs=1e-4)
    assert (float(np.float32(probability)) == probability) == fits_float32


def test_each_run_logs_to_a_new_folder_under_runs(cli):
    folders = {Path(cli("solve small.txt --json").json["log_dir"]) for _ in range(2)}
    assert folders == set(Path("runs").iterdir())
    assert [len(list(folder.glob("events.*"))) for folder in folders] == [1, 1]


def test_log_dir_may_be_a_url(cli):
    url = f"memory://bucket/{Path.cwd().name}"
    assert cli(f"solve small.txt --json --log-dir {url}").json["log_dir"] == url
    assert not list(Path.cwd().glob("memory*"))


def test_log_dir_is_where_the_printed_command_points(cli):
    assert "tensorboard --logdir 'my logs'" in cli("solve small.txt --log-dir", "my logs").out
    assert list(Path("my logs").glob("events.*"))
    assert not Path("runs").exists()


def test_no_log_writes_nothing(cli):
    before = set(Path().iterdir())
    assert cli("solve small.txt --json --no-log").json["log_dir"] is None
    assert set(Path().iterdir()) == before
