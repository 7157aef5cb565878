import sys
from pathlib import Path

import pytest
import torch

FILES = {
    "nan.csv": ",a,b\nx,1,2\ny,nan,4\n",
    "ragged.csv": "1,2\n3\n",
    "empty.csv": "",
    "huge.csv": "1,2\n3,1e39\n",
    "huge.mtx": "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1e39\n",
    "tiny.csv": "1e-60,0\n0,1e-60\n",
    "escape.csv": ",a,\x1b[2Jb\nx,1,2\ny,3,\n",
    "old.json": '{"strategies": [[1, 0], [1, 0, 0]]}',
}


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("solve", "FILE"),
        ("solve missing.csv", "missing.csv: No such file"),
        ("solve .", "directory"),
        ("solve nan.csv", 'nan.csv, line 3, column "a": "nan" is not a finite number'),
        ("solve ragged.csv", "line 2"),
        ("solve empty.csv --json", "empty"),
        ("solve escape.csv", r"\x1b[2Jb"),
        ("solve \x1b[2J.csv", r"\x1b[2J.csv"),
        ("solve huge.csv --dtype float32", "entry [1, 1], 1e+39, is too large for float32"),
        ("solve tiny.csv --dtype float32", "round to one value"),
        ("solve small.txt --dtype float32 --anchor 1e39,0,0,0,0", "--anchor: entry [0]"),
        ("solve small.txt --dtype float16", "invalid choice"),
        ("solve small.txt --js", "unrecognized arguments: --js"),
        ("solve small.txt --anchor 1,0;1,0", "2 + 2 numbers"),
        ("solve small.txt --anchor missing.txt", "missing.txt: No such file"),
        ("solve small.txt --device gpu", "no such device"),
        ("solve small.txt --device meta", "not available"),
        ("solve small.txt --tol nan", "finite"),
        ("solve small.txt --tol -1e-3", "tol"),
        ("solve small.txt --max-steps -1", "steps"),
        ("solve small.txt --max-seconds -1", "seconds"),
        ("solve small.txt --method tseng --sigma 1", "sigma"),
        ("solve small.txt --method tseng --alpha -1", "alpha"),
        ("solve small.txt --method extragradient --lipschitz 0", "lipschitz"),
        ("solve small.txt --alpha 0", "--alpha does not apply to --method auto"),
        ("solve small.txt --method interior-point --sigma 0.5", "--sigma does not apply"),
        ("solve small.txt --no-log --log-dir logs", "not allowed with"),
        ("solve small.txt --log-dir small.txt/logs", "small.txt"),
        ("solve small.txt --log-dir=", "empty"),
        ("solve small.txt --output out.xlsx", "must end in .json or .csv or .npz"),
        ("solve small.txt --key a", "--key does not apply to a table in text"),
        ("solve small.txt --encoding rot13", "--encoding must be the name of a text encoding"),
        ("solve small.txt --skip-rows -1", "--skip-rows must be"),
        ("solve small.txt --missing nan", "finite"),
        ("solve small.txt --pairs a", "--pairs must be three"),
        ("solve small.txt --pairs a,b,c --labels both", "--labels does not apply to match records"),
        ("solve huge.mtx --dtype float32", "a payoff, 1e+39, is too large for float32"),
        ("solve small.txt --method primal-dual --alpha 1", "--alpha does not apply"),
        ("solve small.txt --output small.txt", "also an input"),
        ("solve small.txt --anchor old.json --output old.json", "also an input"),
        ("solve small.txt --output missing/out.json", "folder does not exist"),
        ("solve small.txt --plot missing/out.png", "folder does not exist"),
        ("solve small.txt --plot out.bmp", "must end in .png"),
        ("demo --plot missing/out.png", "folder does not exist"),
        ("demo --no-log --log-dir logs", "not allowed with"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_trace(cli, line, cause):
    for name, text in FILES.items():
        Path(name).write_text(text)
    before = snapshot()
    result = cli(line)
    assert (result.code, result.out) == (2, "")
    assert cause in result.err
    assert result.err.removesuffix("\n").isprintable()
    assert snapshot() == before


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_cuda_is_refused_where_there_is_none(cli):
    result = cli("solve small.txt --device cuda")
    assert result.code == 2
    assert result.err == "torchpp: --device cuda: CUDA is not available here. Pass --device cpu.\n"


def test_output_does_not_reach_the_input_through_a_link(cli):
    Path("out.json").symlink_to("small.txt")
    assert "also an input" in cli("solve small.txt --output out.json").err


def test_missing_matplotlib_is_reported_before_solving(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = cli("solve small.txt --plot out.png")
    assert result.code == 2
    assert "needs matplotlib" in result.err
    assert not Path("runs").exists()
