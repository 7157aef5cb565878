"""What the caller sets around a solve: an absolute tolerance, and torch's default device."""

import pytest
import torch

import torchpp
from tests.problems.trees.forest import Node, kuhn, leaf, load
from torchpp.methods import InteriorPoint, PrimalDual


def test_primal_dual_reaches_atol_where_the_scale_grows_on_the_way(tmp_path):
    # The pull to the anchor keeps the near tie mixed until it is lowered.
    payoffs = [*range(1, 21), 1000, 1000 - 1e-2]
    game = load(Node(1, "only", {f"a{i}": leaf(p) for i, p in enumerate(payoffs)}), tmp_path)
    solution = torchpp.solve(game, method=PrimalDual(), atol=3e-3, max_steps=3_000)
    assert solution.converged
    assert solution.value.item() == pytest.approx(1000, abs=3e-3)


@pytest.mark.parametrize("method", [InteriorPoint(), PrimalDual()], ids=repr)
def test_a_tree_keeps_its_device_whatever_the_default(method, tmp_path):
    game = load(kuhn(), tmp_path)
    with torch.device("meta"):
        solution = torchpp.solve(game, method=method)
        plan = game.plan(game.behaviour(solution))
    assert solution.value.item() == pytest.approx(-1 / 18, abs=1e-7)
    torch.testing.assert_close(plan, solution.point)
