import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchpp
from torchpp._cli import main

CHECKOUT = Path(__file__).resolve().parents[2]


def python(*arguments, **streams):
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
    return subprocess.run([sys.executable, *arguments], env=environment, text=True, check=False, **streams)


def test_the_summary_names_the_played_actions(cli):
    Path("game.csv").write_text(",left,mid,right\nup,3,-1,2\ndown,-2,4,5\n")
    out = cli("solve game.csv --no-log").out
    assert "2 rows x 3 columns, labels on both sides" in out
    assert "Value     1\n" in out
    assert f"Distance  {(0.02 + 1 / 6) ** 0.5:.6g} from the anchor; no equilibrium is nearer than 0.43" in out
    assert "2 of 2 actions played\n  0.600000  up\n  0.400000  down\n" in out
    assert "2 of 3 actions played\n  0.500000  left\n  0.500000  mid\n\n" in out


def test_the_summary_stays_short_for_1000_actions(cli):
    np.save("wide.npy", np.ones((2, 1000)))
    out = cli("solve wide.npy --no-log").out
    assert "0.985000  on 985 more" in out
    assert out.count("\n") < 60


def test_a_batch_lists_its_failures_first(cli):
    games = np.zeros((30, 2, 3))
    games[27] = [[3, -1, 2], [-2, 4, 5]]
    np.save("batch.npy", games)
    result = cli("solve batch.npy --no-log --method tseng --max-steps 3")
    assert result.code == 1
    assert "29 converged, 1 max_steps" in result.out
    assert result.out.split("Columns played\n")[1].split()[:2] == ["27", "max_steps"]
    assert "20 more games" in result.out


def test_a_failed_solve_prints_the_solvers_advice(cli):
    line = "solve small.txt --no-log --method tseng --max-steps 2"
    assert cli(f"{line} --json").json["message"] in cli(line).out


def test_labels_stay_inert_on_an_ascii_terminal(monkeypatch):
    Path("game.csv").write_text(',é,\u202eb\n\x1b[2Jx,1,0\n"y\nz",0,1\n', encoding="utf-8")
    stdout = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", stdout)
    assert main(["solve", "game.csv", "--no-log"]) == 0
    for label in (rb"\xe9", rb"\u202eb", rb"\x1b[2Jx", rb"y\nz"):
        assert b"0.500000  " + label in stdout.buffer.getvalue()


def test_an_interrupt_ends_in_one_line(cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(torchpp, "solve", interrupt)
    result = cli("solve small.txt --output out.json")
    assert (result.code, result.err) == (130, "torchpp: interrupted.\n")
    assert not Path("out.json").exists()


def test_a_closed_pipe_is_quiet_and_loses_no_output_file():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        arguments = ("solve", "small.txt", "--no-log", "--output", "out.json")
        result = python("-m", "torchpp", *arguments, stdout=pipe, stderr=subprocess.PIPE)
    assert (result.returncode, result.stderr) == (0, "")
    assert Path("out.json").exists()


@pytest.mark.parametrize(
    ("line", "code", "expected"),
    [
        ("--help", 0, "solve"),
        ("solve --help", 0, "--anchor"),
        ("demo --help", 0, "--plot"),
        ("--version", 0, f"{torchpp.__version__} (tensor path: "),
        ("solve missing.csv", 2, ""),
    ],
)
def test_quick_answers_do_not_import_torch(line, code, expected):
    result = python("-X", "importtime", "-m", "torchpp", *line.split(), capture_output=True)
    imported = {entry.rpartition("|")[2].strip() for entry in result.stderr.splitlines()}
    assert result.returncode == code
    assert expected in result.stdout
    assert "argparse" in imported
    assert "torch" not in imported
