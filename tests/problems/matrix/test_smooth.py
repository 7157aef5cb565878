from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax, xlogy

import torchpp
from torchpp import MatrixGame, methods, solve

TABLES = Path(__file__).parents[4] / "shared" / "data" / "payoffs"
NAMES = ["soccer.txt", "rrps_bots.csv", "atari_agent57_table_minmax.csv", "llmfao_crowd_margin.csv"]
SMALL = torch.tensor([[3.0, -1, 2], [-2, 4, 5]], dtype=torch.float64)


def random(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def fixed_point_error(payoffs, t, solution):
    A, (x, y) = payoffs.double().numpy(), (part.double().numpy() for part in solution.strategies)
    t = np.asarray(t)[..., None]
    rows, columns = np.einsum("...ij,...j->...i", A, y), np.einsum("...ij,...i->...j", A, x)
    return max(abs(x - softmax(rows / t, -1)).max(), abs(y - softmax(-columns / t, -1)).max())


@pytest.mark.parametrize("name", NAMES)
def test_real_tables_satisfy_the_fixed_point_at_every_temperature(name):
    if not (TABLES / name).exists():
        pytest.skip(f"the public game {name} is not beside the checkout")
    payoffs = torchpp.load(TABLES / name).payoffs
    t = torch.logspace(-4, 4, 17, dtype=torch.float64) * (payoffs.max() - payoffs.min())
    solution = solve(MatrixGame(payoffs, temperature=t))
    assert solution.converged.all()
    assert solution.steps <= 40
    assert fixed_point_error(payoffs, t, solution) <= 1e-8


@pytest.mark.parametrize("t", [1e-4, 1e-2, 1, 1e4])
@pytest.mark.parametrize("kind", ["uniform", "tall", "ties", "low rank", "one row"])
def test_batches_are_stable(kind, t):
    payoffs = {
        "uniform": random(64, 20, 20),
        "tall": random(32, 50, 7),
        "ties": (2 * random(64, 6, 8)).round() / 2,
        "low rank": random(16, 30, 2) @ random(16, 2, 25),
        "one row": random(4, 1, 5),
    }[kind]
    solution = solve(MatrixGame(payoffs, temperature=t))
    assert solution.steps <= (5 if t >= 1 else 70)
    assert fixed_point_error(payoffs, t, solution) <= 1e-8


@pytest.mark.parametrize("t", [1e-4, 1, 1e4])
def test_float32_gives_the_rounded_answer(t):
    payoffs = random(16, 9, 7).float()
    narrow, wide = (solve(MatrixGame(each, temperature=t)).point for each in (payoffs, payoffs.double()))
    assert narrow.dtype == torch.float32
    assert (narrow - wide).abs().max() < 2e-5


def test_units_shifts_and_masked_actions_change_nothing():
    plain = solve(MatrixGame(SMALL, temperature=0.3)).point
    for factor in (1e-9, 1e9):
        scaled = solve(MatrixGame(factor * (SMALL + 1000), temperature=0.3 * factor))
        assert torch.allclose(scaled.point, plain, atol=1e-8)
    masked = solve(MatrixGame(torch.cat([SMALL.new_full((1, 3), -1e9), SMALL]), temperature=0.3)).point
    assert masked[0] == 0
    assert torch.allclose(masked[1:], plain, atol=1e-8)
    assert torch.allclose(solve(MatrixGame(-SMALL, True, temperature=0.3)).point, plain, atol=1e-8)


def test_the_certificate_of_an_early_stop_is_true():
    t, A = 0.05, SMALL.numpy()
    game = MatrixGame(SMALL, temperature=t)
    with pytest.warns(torchpp.ConvergenceWarning, match="ran out of steps.*residual"):
        early = solve(game, max_steps=2)
    (x, y), v = (part.numpy() for part in early.strategies), early.v.numpy()

    def fenchel_young(z, slope):
        return t * (xlogy(z, z).sum() + logsumexp(slope / t)) - slope @ z

    epsilon = fenchel_young(x, v[:2] + A @ y) + fenchel_young(y, v[2:] - x @ A)
    assert early.epsilon.item() == pytest.approx(epsilon, abs=1e-12)
    assert early.gap.item() == pytest.approx(fenchel_young(x, A @ y) + fenchel_young(y, -x @ A))
    assert early.value.item() == pytest.approx(x @ A @ y)
    exact = solve(game)
    assert early.distance_bound <= (exact.point - exact.anchor).norm()


def test_a_warm_start_saves_steps():
    payoffs = random(8, 12, 12)
    cold = solve(MatrixGame(payoffs, temperature=0.01))
    assert solve(MatrixGame(payoffs, temperature=0.01), start=cold).steps <= 1
    assert (
        solve(MatrixGame(payoffs + 1e-4 * payoffs.mT, temperature=0.01), start=cold).steps <= 3 < cold.steps
    )


def test_a_large_sparse_game_is_solved_and_differentiated_by_products():
    n, generator = 5000, torch.Generator().manual_seed(0)
    cells = torch.randint(n, (2, 10 * n), generator=generator)
    values, weights = (random(10 * n) - 0.5).requires_grad_(), random(2 * n)

    def answer(values):
        payoffs = torch.sparse_coo_tensor(cells, values, (n, n), check_invariants=True)
        return solve(MatrixGame(payoffs, temperature=5e-4)).point @ weights

    (gradient,) = torch.autograd.grad(answer(values), values)
    with torch.no_grad():
        move = 1e-4 * gradient / gradient.norm()
        change = (answer(values + move) - answer(values - move)) / 2
    assert change.item() == pytest.approx((gradient @ move).item(), rel=1e-4)


@pytest.mark.parametrize("name", sorted({*methods.__all__} - {"Method"}))
def test_each_method_solves_it_or_says_why_not(name):
    game, method = MatrixGame(SMALL, temperature=3.0), getattr(methods, name)()
    if name not in (
        "AugmentedLagrangian",
        "Extragradient",
        "ForwardBackward",
        "InteriorPoint",
        "Newton",
        "PrimalDual",
        "WorkingSet",
    ):
        assert fixed_point_error(SMALL, 3.0, solve(game, method=method, select="any", tol=1e-3)) < 1e-3
    else:
        with pytest.raises(ValueError, match=f"{name} does not solve a game with a temperature"):
            solve(game, method=method)


def test_the_logit_path_refuses_a_plain_game():
    with pytest.raises(ValueError, match="LogitPath does not solve a matrix game"):
        solve(MatrixGame(SMALL), method=methods.LogitPath())


@pytest.mark.parametrize("t", [0, -1.0, float("nan"), float("inf"), [1.0, 0.0]])
def test_a_temperature_must_be_positive(t):
    with pytest.raises(ValueError, match="temperature must be positive and finite"):
        MatrixGame(SMALL, temperature=t)


def test_a_trained_temperature_is_checked_at_each_solve():
    game = MatrixGame(SMALL, temperature=torch.nn.Parameter(torch.tensor(0.1)))
    assert "temperature=0.1" in repr(game)
    with torch.no_grad():
        next(game.parameters()).sub_(1)
    with pytest.raises(ValueError, match="temperature must be positive"):
        solve(game)
