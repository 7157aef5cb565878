import csv
import io
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

LABELS = ["=SUM(A1)", "+1", "-2+3", "@x", "\x1b[2Jy", "é"]


def rows(name):
    with open(name, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_dash_reads_standard_input(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("3 -1\n-2 4".encode("utf-16"))))
    out = cli("solve - --no-log").out
    assert "File      standard input\n" in out
    assert "Value     1\n" in out


def test_a_dash_does_not_wait_on_a_terminal(cli, monkeypatch):
    monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
    assert "nothing is piped in" in cli("solve -").err


def test_reading_flags_reach_the_reader_and_are_reported(cli):
    Path("game.csv").write_bytes("Итог\n7;8\n1,500;\n0;1".encode("cp1251"))
    line = (
        "solve game.csv --no-log --encoding cp1251 --skip-rows 1 --labels columns --decimal comma --missing 2"
    )
    record = cli(f"{line} --json").json
    assert (record["value"], record["shape"], record["labels"]) == (
        pytest.approx(1.5),
        [2, 2],
        [None, ["7", "8"]],
    )
    assert record["notes"] == ["Filled 1 of 4 cells with 2."]
    assert record["notes"][0] in cli(line).out


def test_match_records_report_the_pairs_that_never_met(cli):
    Path("votes.csv").write_text("left,right,winner\na,b,left\nb,c,left\n")
    line = "solve votes.csv --no-log --pairs left,right,winner"
    assert "1 of 3 pairs never met" in cli(line).out
    assert cli(f"{line} --json").json["pairs_never_met"] == 1


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_sparse_game_is_solved(cli, dtype):
    scipy.sparse.save_npz("game.npz", scipy.sparse.eye_array(4, format="csr"))
    out = cli("solve game.npz --no-log --dtype", dtype).out
    assert "4 rows x 4 columns, sparse (4 stored)" in out
    assert "Value     0.25" in out


def test_csv_output_has_a_row_for_each_action(cli):
    record = cli("solve small.txt --no-log --json --output out.csv").json
    table = rows("out.csv")
    assert [row["player"] + row["action"] for row in table] == ["10", "11", "20", "21", "22"]
    assert [float(row["probability"]) for row in table] == [
        *record["strategies"][0],
        *record["strategies"][1],
    ]
    assert {(float(row["value"]), row["status"], row["format_version"]) for row in table} == {
        (record["value"], "converged", "1")
    }
    assert "cannot be an anchor" in cli("solve small.txt --anchor out.csv").err


def test_a_batch_is_written_game_by_game(cli):
    np.save("batch.npy", [[[1, 2]], [[4, 3]]])
    for name in ("out.csv", "out.npz"):
        cli("solve batch.npy --no-log --output", name)
    played = [row for row in rows("out.csv") if row["player"] == "2" and float(row["probability"]) > 0.5]
    assert [(row["game"], row["action"], round(float(row["value"]))) for row in played] == [
        ("0", "0", 1),
        ("1", "1", 3),
    ]
    with np.load("out.npz") as result:
        assert result["value"] == pytest.approx([1, 3])
        assert result["status"].tolist() == ["converged"] * 2


def test_npz_output_needs_no_pickle_and_serves_as_an_anchor(cli):
    record = cli("solve clones.csv --no-log --json --anchor 1,0,0,0;0,1,0,0 --output out.npz").json
    with np.load("out.npz", allow_pickle=False) as file:
        result = {name: file[name].tolist() for name in file}
    assert [result["row_strategy"], result["column_strategy"]] == record["strategies"]
    assert [result["row_labels"], result["column_labels"]] == record["labels"]
    assert all(result[key] == record[key] for key in ("format_version", "status", "value", "gap", "v"))
    again = cli("solve clones.csv --no-log --json --anchor out.npz").json
    assert np.allclose(again["strategies"], record["strategies"], atol=1e-6)


def test_labels_stay_text_in_a_spreadsheet_and_never_reach_tensorboard(cli):
    Path("game.csv").write_text("".join(f'"{label}",1\n' for label in LABELS), encoding="utf-8")
    assert cli("solve game.csv --labels rows --log-dir logs --output out.csv").code == 0
    actions = [row["action"] for row in rows("out.csv")[:-1]]
    assert actions == ["'=SUM(A1)", "'+1", "'-2+3", "'@x", r"\x1b[2Jy", "é"]
    (events,) = Path("logs").glob("events.*")
    assert b"SUM(A1)" not in events.read_bytes()
