"""The kernel's certificate is the tensor path's, number for number, and its answers are the exact ones."""

import numpy as np
import pytest
import torch

from experiments import kernel_agreement, scaled_games
from experiments.kernel_agreement import FAMILIES, compare, draw, tensor_path
from tests.reference import duality_gap
from torchpp import MatrixGame, Status, solve
from torchpp._driver.direct import take_direct_step
from torchpp._driver.run import Run
from torchpp._driver.stopping import Stopping

pytestmark = pytest.mark.kernel


def stopping(select="nearest", tol=None, atol=None):
    return Stopping(select=select, tol=tol, atol=atol, max_steps=None, max_seconds=None)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_kernel_agrees_with_the_tensor_path_and_does_not_cycle(family):
    outcomes, pivots = compare(*draw(family, list(FAMILIES).index(family), count=24))
    assert set(outcomes) <= {"agree", "handed on"}
    assert outcomes.count("agree") >= 16
    assert pivots < 3


@pytest.mark.parametrize("family", scaled_games.FAMILIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_badly_scaled_games_get_the_answer_of_rational_arithmetic(family, dtype):
    for seed in range(6):
        assert scaled_games.outcome(torch.tensor(scaled_games.draw(family, seed)).to(dtype), "any") == "right"


def near_equilibria(family, dtype):
    """Games, and points whose errors range from rounding to gross, with no tie for the best reply."""
    rng = np.random.default_rng(0)
    game = MatrixGame(torch.tensor(np.stack([FAMILIES[family](rng, 5, 6) for _ in range(200)])).to(dtype))
    exact = solve(game, select="any", max_steps=1).point.double()
    errors = torch.tensor(10 ** rng.uniform(-9 if dtype == torch.float64 else -5, 0, (200, 1)))
    moved = exact * (errors * torch.tensor(rng.normal(size=(200, 11)))).exp()
    moved += errors**3 * torch.tensor(rng.random((200, 11)) < 0.1)
    return game, torch.cat([part / part.sum(-1, keepdim=True) for part in moved.split([5, 6], -1)], -1).to(
        dtype
    )


@pytest.mark.parametrize(
    "family", ["uniform", "masked cells", "scaled: both", "scaled: rows", "scaled: huge cells"]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.filterwarnings("ignore::torchpp.ConvergenceWarning")
def test_any_point_gets_the_same_gap_and_scale(family, dtype):
    game, points = near_equilibria(family, dtype)
    ours = solve(game, start=points, select="any", atol=1e30)
    with tensor_path():
        theirs = solve(game, start=points, select="any", atol=1e30)
    assert (ours.steps, theirs.steps) == (0, 0)
    clear = theirs.gap > 1e-12 * game.payoffs.abs().mul(points[:, :5, None] * points[:, None, 5:]).sum((1, 2))
    assert clear.sum() > 100
    for name in ("gap", "scale", "value"):
        torch.testing.assert_close(
            getattr(ours, name)[clear], getattr(theirs, name)[clear], rtol=1e-2, atol=0
        )


@pytest.mark.parametrize(
    "rules", [stopping(), stopping(tol=1e-4), stopping(atol=1e-5), stopping("any", 1e-4)]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_earlier_solution_passes_for_a_changed_game_exactly_where_it_does_on_the_tensor_path(rules, dtype):
    rng = np.random.default_rng(1)
    verdicts = []
    for size in 10 ** np.linspace(-12, -2, 11):
        payoffs, anchor = torch.tensor(FAMILIES["clones"](rng, 8, 8)).to(dtype), torch.tensor(rng.random(16))
        earlier = solve(MatrixGame(payoffs), anchor)
        for game, moved in [
            (MatrixGame(payoffs + size * torch.tensor(rng.normal(size=(8, 8))).to(dtype)), anchor),
            (MatrixGame(payoffs), anchor + size**0.25 * torch.tensor(rng.normal(size=16))),
        ]:
            step, run = (
                take_direct_step(game, moved, earlier, None, rules),
                Run(game, moved, earlier, None, rules),
            )
            verdicts.append(bool(run.report().status == Status.CONVERGED))
            assert (step is not None and step.steps == 0) == verdicts[-1]
            if verdicts[-1]:
                torch.testing.assert_close(step.certified.distance_bound, run.report().distance_bound)
    assert len(set(verdicts)) == 2


def test_clones_that_float32_has_blurred_are_not_taken_for_unique():
    rng = np.random.default_rng(3)
    tables = np.tile(np.eye(4) + 0.2 * rng.random((16, 4, 4)), (3, 3))
    noisy = (tables * (1 + 1e-7 * rng.normal(size=tables.shape))).astype(np.float32)
    np.testing.assert_allclose(solve(MatrixGame(noisy)).point, solve(MatrixGame(tables)).point, atol=1e-3)


DEGENERATE = {
    "Hadamard": np.kron(
        np.kron([[1, 1], [1, -1]], np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]])), np.ones((2, 3))
    ),
    "identity": np.eye(60)[:, 1:],
    "triangle": np.tri(50),
    "Blotto": kernel_agreement.families.blotto(None, 120, 90),
    "cycle": sum(np.roll(np.eye(64), k, 1) for k in range(8)),
    "few ones": np.random.default_rng(0).random((80, 80)) < 0.04,
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_the_most_degenerate_games_take_few_pivots(name):
    payoffs = DEGENERATE[name].astype(float)
    anchor = np.random.default_rng(0).random(sum(payoffs.shape))
    step = take_direct_step(MatrixGame(payoffs), anchor, None, None, stopping())
    assert step.pivots <= 2 * sum(payoffs.shape)
    assert duality_gap(payoffs, step.certified.point) < 1e-13
    assert np.linalg.norm(step.certified.point.numpy() - anchor) - step.certified.distance_bound < 1e-9
