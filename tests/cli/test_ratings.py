import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

import torchpp

SMALL = np.array([[3, -1, 2], [-2, 4, 5]])
TREE = 'EFG 2 R "" {"a" "b"}\np "" 1 1 "" {"l" "r"} 0\nt "" 1 "" {1, -1}\nt "" 2 "" {0, 0}\n'


def test_ratings_are_payoffs_against_the_equilibrium(cli):
    rows, columns = cli("solve small.txt --json --no-log").json["ratings"]
    assert rows == pytest.approx([1, 1])
    assert columns == pytest.approx([1, 1, 3.2])


def test_the_summary_lists_the_best_rated_first(cli):
    Path("ladder.csv").write_text(",weak,strong,fair\nweak,0,-2,-1\nstrong,2,0,1\nfair,1,-1,0\n")
    lines = cli("solve ladder.csv --select max-entropy --no-log").out.splitlines()
    first = lines.index("Row ratings: payoff against the column player (higher is better)")
    shown = [(float(rating), name) for rating, name in map(str.split, lines[first + 1 : first + 4])]
    assert shown == [(0, "strong"), (-1, "fair"), (-2, "weak")]
    assert [line.split()[1] for line in lines[first + 6 :]] == ["strong", "fair", "weak"]
    flipped = cli("solve ladder.csv --row-minimizes --no-log").out
    assert flipped.split("column player (lower is better)\n")[1].split()[1] == "weak"


@pytest.mark.parametrize("word", ["max-entropy", "max_entropy"])
def test_the_greatest_entropy_is_not_the_nearest(cli, word):
    Path("line.txt").write_text("0 3\n0 -1\n0 -5\n")
    x = np.array(cli(f"solve line.txt --select {word} --json --no-log").json["strategies"][0])
    # With one binding constraint whose coefficients are evenly spaced, the probabilities are geometric.
    assert x @ [3, -1, -5] == pytest.approx(0, abs=1e-12)
    assert x[0] * x[2] == pytest.approx(x[1] ** 2)


def test_a_temperature_gives_the_softmax_of_the_ratings(cli):
    record = cli("solve small.txt --temperature 0.5 --json --no-log").json
    x, y = map(np.array, record["strategies"])
    assert x == pytest.approx(softmax(SMALL @ y / 0.5), abs=1e-8)
    assert y == pytest.approx(softmax(-x @ SMALL / 0.5), abs=1e-8)
    assert record["ratings"][0] == pytest.approx(SMALL @ y)
    loaded = torchpp.solve(torchpp.load("small.txt", temperature=0.5))
    assert loaded.strategies[0].tolist() == pytest.approx(x)


def test_exports_hold_the_ratings_of_a_batch(cli):
    np.save("two.npy", np.stack([SMALL, 2 * SMALL]))
    for name in ("out.csv", "out.npz"):
        assert cli(f"solve two.npy --no-log --output {name}").code == 0
    with open("out.csv") as file:
        ratings = [float(row["rating"]) for row in csv.DictReader(file)]
    assert ratings == pytest.approx([1, 1, 1, 1, 3.2, 2, 2, 2, 2, 6.4])
    with np.load("out.npz") as arrays:
        assert arrays["column_ratings"] == pytest.approx(np.array([[1, 1, 3.2], [2, 2, 6.4]]))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("small.txt --temperature 0", "--temperature must be positive"),
        ("small.txt --temperature 1 --select max-entropy", "--select does not apply"),
        ("small.txt --temperature 1 --anchor 1,0,1,0,0", "--anchor does not apply"),
        ("small.txt --select max-entropy --anchor 1,0,1,0,0", "--anchor does not apply"),
        ("small.txt --select max-entropy --method tseng", "--method tseng does not apply"),
        ("small.txt --temperature 1 --method primal-dual", "--method primal-dual does not apply"),
        ("tree.efg --temperature 1 --method tseng", "does not solve a TreeGame with a temperature"),
        ("tree.efg --select max-entropy", "--select max-entropy is only for a table"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(cli, line, cause):
    Path("tree.efg").write_text(TREE)
    outcome = cli(f"solve {line} --no-log")
    assert outcome.code == 2
    assert cause in outcome.err
