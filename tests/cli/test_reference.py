import math
from pathlib import Path

import numpy as np
import pytest

from tests.problems.trees.forest import Node, efg_text, leaf

FILES = {
    "p.csv": ",new,old\nnew,0,0.1\nold,-0.1,0\n",
    "names.csv": "Our prior\r\n\r\nmodel;weight\r\nold;0,99\r\nnew;0,01\r\n",
    "names.json": '{"old": 0.99, "new": 0.01}',
    "column.txt": "0.01\n0.99\n",
    "short.csv": "new,1\n",
    "hole.csv": "new,1\nold,\n",
    "typo.csv": "new,1\nold,1\nOld,1\n",
    "twice.csv": "new,1\nold,1\nold,2\n",
    "tree.efg": efg_text(Node(1, "only", {"left": leaf(1), "right": leaf(0)})),
    "tree.json": '{"behaviour": [{"only": {"left": 0.1, "right": 0.9}}, {}]}',
}


@pytest.fixture(autouse=True)
def _files(_in_folder_with_games):
    for name, text in FILES.items():
        Path(name).write_bytes(text.encode())
    np.save("shared.npy", [0.01, 0.99])


@pytest.mark.parametrize(
    "reference", ["0.01,0.99;0.01,0.99", "1,99", "names.csv", "names.json", "column.txt", "shared.npy"]
)
def test_each_form_of_a_tables_reference(cli, reference):
    result = cli("solve p.csv --temperature 1 --json --no-log --reference", reference).json
    assert result["strategies"] == [pytest.approx([0.0110, 0.9890], abs=5e-5)] * 2


@pytest.mark.parametrize(
    ("flags", "odds"), [("", 1), ("--reference tree.json", 9), ("--reference 1,0.2,0.8;1 --dtype float32", 4)]
)
def test_a_tree_takes_a_temperature_and_a_reference(cli, flags, odds):
    result = cli(f"solve tree.efg --temperature 0.5 --json --no-log {flags}").json
    assert result["behaviour"][0]["only"]["left"] == pytest.approx(1 / (1 + odds / math.e**2), abs=1e-5)


def test_the_summary_names_the_reference(cli):
    assert "towards the reference" in cli("solve p.csv --temperature 1 --reference 1,2 --no-log").out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("p.csv --reference 1,1", "--reference needs --temperature"),
        ("p.csv --temperature 1 --anchor 1,0,1,0", "pass it as --reference"),
        ("p.csv --temperature 1 --reference -1,-2", "not their logarithms"),
        ("p.csv --temperature 1 --reference 1,1;0,0", "forbids every action"),
        ("p.csv --temperature 1 --reference 1,1,1", "the reference has 3 numbers"),
        ("p.csv --temperature 1 --reference short.csv", '"old" has no weight'),
        ("p.csv --temperature 1 --reference typo.csv", '"Old" is no action'),
        ("p.csv --temperature 1 --reference twice.csv", '"old" is named twice'),
        ("p.csv --temperature 1 --reference hole.csv", "line 2, column 2: the cell is empty: give one name"),
        ("p.csv --temperature 1 --reference p.csv", "give one name and one weight"),
        ("small.txt --temperature 1 --reference names.csv", "lacks labels"),
        ("p.csv --temperature 1 --reference names.json --output names.json", "also an input"),
    ],
)
def test_a_bad_reference_is_refused_with_its_cause(cli, line, cause):
    outcome = cli(f"solve {line} --no-log")
    assert outcome.code == 2
    assert cause in outcome.err
