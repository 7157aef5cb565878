"""A checkpoint tells one reference, or one temperature of a tree, from another."""

import pytest
import torch

from tests.problems.trees.forest import kuhn, load
from torchpp import ConvergenceWarning, MatrixGame, solve


@pytest.mark.parametrize("kind", ["table", "tree"])
def test_only_the_same_regulariser_resumes(kind, tmp_path):
    game, path = load(kuhn(), tmp_path), tmp_path / "run.pt"
    game = MatrixGame(game.payoffs.to_dense()) if kind == "table" else game
    weights = torch.linspace(1, 2, 26, dtype=torch.float64)
    game.temperature, game.reference = 0.01, weights
    whole = solve(game)
    with pytest.warns(ConvergenceWarning):
        solve(game, checkpoint=path, max_steps=3)
    for t, reference, name in (
        (0.01, weights.index_add(0, torch.tensor([3]), weights[:1], alpha=1e-12), "reference"),
        (0.01, (weights[13:], weights[:13]), "reference"),
        (0.01, None, "reference"),
        (0.02, weights, "temperature"),
    ):
        game.temperature, game.reference = t, reference
        with pytest.raises(ValueError, match=f"the {name} differs"):
            solve(game, checkpoint=path)
    game.temperature, game.reference = 0.01, (weights[:13], weights[13:])
    resumed = solve(game, checkpoint=path)
    assert resumed.steps == whole.steps
    assert torch.equal(resumed.point, whole.point)
