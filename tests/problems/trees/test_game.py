"""TreeGame as a module, and the way between plans and behaviour."""

import copy

import numpy as np
import pytest
import torch

import torchpp
from tests.problems.trees.forest import Reference, kuhn, load


def test_the_matrix_gives_the_expected_payoff_of_any_plans(tmp_path):
    root = kuhn(lambda amount: amount + 5)
    game = load(root, tmp_path)
    behaviour = [{"J": {"bet": 0.3, "check": 0.7}, "K": {"bet": 1}}, {"Q bet": {"call": 1}}]
    point = game.plan(behaviour)
    x, y = point.split(13)
    assert (x @ (game.payoffs @ y)).item() == pytest.approx(x.numpy() @ Reference(root).payoffs @ y.numpy())
    np.testing.assert_allclose(game(point), torch.cat([-(game.payoffs @ y), x @ game.payoffs.to_dense()]))

    first, second = game.behaviour((x, y))
    assert first["J"] == pytest.approx(behaviour[0]["J"])
    assert (first["Q"], second["Q bet"]) == ({"check": 0.5, "bet": 0.5}, {"fold": 0, "call": 1})
    late = game.information_sets[0][1]
    assert (late.name, late.actions) == ("J check bet", ("fold", "call"))
    assert (x[late.parent].item(), x[late.first].item()) == pytest.approx((0.7, 0.35))


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        ({"J": {"bet": 1}}, "must be two dicts"),
        ([{}, {"J": {"bet": 1}}], "Player 2 has no information set 'J'"),
        ([{"J": {"raise": 1}}, {}], "no action 'raise'"),
        ([{"J": {"bet": 0.5}}, {}], "sum to 1"),
        ([{"J": {"bet": 2, "check": -1}}, {}], "must be probabilities"),
        ([{"J": {"bet": float("nan")}}, {}], "must be probabilities"),
        ([{"J": [0.5, 0.5]}, {}], "dict from actions to numbers"),
    ],
)
def test_bad_behaviour_is_refused(tmp_path, behaviour, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        load(kuhn(), tmp_path).plan(behaviour)


def test_wrong_arguments_say_what_is_needed(tmp_path):
    with pytest.raises(TypeError, match=r"torchpp\.load"):
        torchpp.TreeGame("kuhn.efg")
    game = load(kuhn(), tmp_path)
    with pytest.raises(ValueError, match=r"\(\.\.\., 26\)"):
        torchpp.solve(game, torch.zeros(24))
    with pytest.raises(ValueError, match=r"\(\.\.\., 26\)"):
        game.behaviour(torchpp.solve(torchpp.MatrixGame([[1.0]])))


def test_a_copy_is_independent(tmp_path):
    game = load(kuhn(), tmp_path)
    narrow = copy.deepcopy(game).half()
    assert torchpp.solve(narrow).point.dtype == torch.float32
    assert torchpp.solve(game).value.item() == pytest.approx(-1 / 18, abs=1e-14)
