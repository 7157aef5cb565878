"""Trees whose answers are known, by both methods."""

import csv

import pytest

import torchpp
from tests.problems.trees.forest import Node, chance, kuhn, leaf, load, public_file
from torchpp.methods import InteriorPoint, PrimalDual

both_methods = pytest.mark.parametrize("method", [InteriorPoint(), PrimalDual()], ids=repr)


def solved(root, folder, method, constant=0):
    game = load(root, folder, constant)
    solution = torchpp.solve(game, method=method)
    assert solution.converged
    assert solution.method == type(method).__name__
    return solution.value.item(), *game.behaviour(solution)


def near(expected):
    return pytest.approx(expected, abs=1e-6)


@both_methods
def test_chance_below_the_root(tmp_path, method):
    lottery = chance(("1/4", leaf(8)), ("3/4", leaf(0)), (0, leaf(100)))
    left, right = Node(2, "y", {"l": lottery, "r": leaf(0)}), Node(2, "y", {"l": leaf(0), "r": leaf(1)})
    root = chance(("1/2", leaf(0)), ("1/2", Node(1, "x", {"L": left, "R": right})))
    value, first, second = solved(root, tmp_path, method)
    assert value == near(1 / 3)
    assert first["x"] == near({"L": 1 / 3, "R": 2 / 3})
    assert second["y"] == near({"l": 1 / 3, "r": 2 / 3})


@both_methods
def test_a_payoff_on_an_inner_node(tmp_path, method):
    heads = Node(2, "y", {"h": leaf(1), "t": leaf(-1)}, payoff=1)
    root = Node(1, "x", {"H": heads, "T": Node(2, "y", {"h": leaf(-1), "t": leaf(1)})})
    value, _, second = solved(root, tmp_path, method)
    assert value == near(1 / 2)
    assert second["y"] == near({"h": 1 / 4, "t": 3 / 4})


@both_methods
def test_an_unreached_set_still_deters(tmp_path, method):
    root = Node(1, "x", {"Out": leaf(0), "In": Node(2, "y", {"a": leaf(3), "b": leaf(-1)})})
    value, first, second = solved(root, tmp_path, method)
    assert value == near(0)
    assert first["x"] == near({"Out": 1, "In": 0})
    assert second["y"]["a"] == pytest.approx(1 / 4, abs=1e-4)
    assert second["y"]["a"] <= 1 / 4 + 1e-7


def test_a_set_that_its_owner_avoids_is_played_evenly(tmp_path):
    root = Node(1, "first", {"stop": leaf(5), "go": Node(1, "second", {"a": leaf(0), "b": leaf(1)})})
    assert solved(root, tmp_path, InteriorPoint()) == (
        5,
        {"first": {"stop": 1, "go": 0}, "second": {"a": 0.5, "b": 0.5}},
        {},
    )


@both_methods
def test_kuhn_poker_in_the_units_of_the_file(tmp_path, method):
    value, first, second = solved(kuhn(lambda amount: amount + 7), tmp_path, method, constant=10)
    assert value == near(7 - 1 / 18)
    assert first["K"]["bet"] == near(3 * first["J"]["bet"])
    assert second["Q bet"] == near({"fold": 2 / 3, "call": 1 / 3})


@both_methods
@pytest.mark.parametrize("root", [leaf(2), chance(("1/2", leaf(1)), ("1/2", leaf(3))), kuhn(lambda _: 2)])
def test_a_game_with_nothing_to_decide(tmp_path, method, root):
    assert solved(root, tmp_path, method)[0] == near(2)


@pytest.mark.parametrize("folder", ["gambit", "openspiel"])
def test_every_public_game_gives_its_value_or_its_true_reason(folder):
    with public_file(f"{folder}/INDEX.tsv").open(encoding="utf-8") as index:
        rows = list(csv.DictReader(index, delimiter="\t"))
    assert len(rows) >= 14
    for row in rows:
        path = public_file(f"{folder}/{row['file']}")
        if row["value_player1"]:
            solution = torchpp.solve(torchpp.load(path))
            assert solution.converged, path
            assert solution.value.item() == pytest.approx(float(row["value_player1"]), abs=1e-10), path
            continue
        reason = "not constant-sum" if row["two_player_const_sum"] == "no" else "imperfect recall"
        if row["players"] != "2":
            reason = f"has {row['players']} players"
        elif row["perfect_recall"] == "no":
            reason += "|imperfect recall"
        with pytest.raises(ValueError, match=reason):
            torchpp.load(path)
