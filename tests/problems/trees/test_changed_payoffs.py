"""A tree's payoffs are a buffer, which users train, rescale and load."""

import pytest
import torch

import torchpp
from tests.problems.trees.forest import Node, kuhn, leaf, load
from torchpp.methods import InteriorPoint, PrimalDual


@pytest.mark.parametrize("method", [InteriorPoint(), PrimalDual()], ids=repr)
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_tolerance_follows_rescaled_payoffs(factor, method, tmp_path):
    game = load(kuhn(), tmp_path)
    game.load_state_dict({"payoffs": factor * game.payoffs})
    solution = torchpp.solve(game, method=method, max_steps=2_000)
    assert solution.converged
    assert solution.value.item() / factor == pytest.approx(-1 / 18, abs=1e-7)


def test_a_constant_game_may_be_given_payoffs(tmp_path):
    game = load(Node(1, "only", {"left": leaf(2), "right": leaf(2)}), tmp_path)
    game.payoffs = torch.tensor([[0.0], [3], [1]], dtype=torch.float64).to_sparse()
    solution = torchpp.solve(game)
    assert solution.value.item() == pytest.approx(3)
    assert 1 <= solution.scale <= 3


def test_payoffs_that_do_not_fit_the_tree_are_named(tmp_path):
    game = load(kuhn(), tmp_path)
    for payoffs in (torch.eye(13)[None], torch.eye(3).to_sparse()):
        game.payoffs = payoffs
        with pytest.raises(ValueError, match=r"sparse COO matrix of shape \(13, 13\)"):
            torchpp.solve(game)
