import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.nn.functional import softplus

from tests.problems.data.cases import Counted, classes, regression, robust_games
from torchpp import ConvergenceWarning, Game, Inclusion, Status, methods, solve
from torchpp.operators import Gradient
from torchpp.sets import Box, CappedSimplex, NonNegative, Simplex
from torchpp.terms import Entropy

METHOD = methods.AugmentedLagrangian()
X, Y = regression(40, 6)


def losses(w):
    return softplus(-Y.sign().to(w) * (X.to(w) @ w))


def assert_solves(solution, expected, atol=1e-6):
    assert solution.converged
    torch.testing.assert_close(solution.point[: len(expected)], expected, rtol=0, atol=atol)


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float64, 1e4), (torch.float32, 1e-3)])
def test_cvar_is_the_minimum_of_rockafellar_and_uryasevs_program(dtype, scale):
    game = Game.saddle(lambda w, p: scale * (p @ losses(w) + 0.05 * w @ w), [6, CappedSimplex(40, 0.1)])
    solution = solve(game, (torch.zeros(6, dtype=dtype), None), method=METHOD)
    signed = (Y.sign()[:, None] * X).cpu().numpy()
    program = minimize(
        lambda z: 0.05 * z[:6] @ z[:6] + z[6] + 0.1 * z[7:].sum(),
        np.ones(47),
        bounds=[(None, None)] * 7 + [(0, None)] * 40,
        constraints={"type": "ineq", "fun": lambda z: z[7:] + z[6] - np.logaddexp(0, -signed @ z[:6])},
        tol=1e-13,
    )
    assert_solves(
        solution, torch.tensor(program.x[:6], dtype=dtype), 1e-3 if dtype == torch.float32 else 1e-5
    )
    assert solution.steps < 250


@pytest.mark.parametrize(
    ("penalty", "term"),
    [
        (lambda p: 3 * (p - 0.02).square().sum(), Simplex(40)),
        (lambda p: 0, Entropy(40, 0.3)),
        (lambda p: (p.square() * torch.arange(1, 41)).sum(), Simplex(40)),
    ],
    ids=["chi-squared", "entropy", "uneven, which Newton takes over"],
)
def test_penalised_adversaries_agree_with_newton(penalty, term):
    game = Game.saddle(lambda w, p: p @ losses(w) + 0.05 * w @ w - penalty(p), [6, term])
    assert_solves(solve(game, method=METHOD, select="any"), solve(game, select="any").point)


def test_the_nearest_of_many_solutions_even_from_a_start_at_another():
    rows, bounds, anchor = X[:2], Y[:2], torch.arange(8.0, dtype=torch.float64)
    game = Game.saddle(lambda w, p: p @ (rows @ w - bounds) + (rows @ w).square().sum() / 2, [6, 2])
    nearest = torch.cat([anchor[:6] + torch.linalg.pinv(rows) @ (bounds - rows @ anchor[:6]), -bounds])
    for start in (None, torch.cat([torch.linalg.pinv(rows) @ bounds, -bounds])):
        assert_solves(solve(game, anchor, start=start, method=METHOD), nearest, 1e-4)


def test_like_multipliers_are_the_nearest_too():
    game = Game.saddle(lambda w, p: (w @ w) / 2 + p.sum() * (1 - w.sum()), [2, NonNegative(2)])
    expected = torch.tensor([0.5, 0.5, 0.4, 0.1], dtype=torch.float64)
    assert_solves(solve(game, [0, 0, 0.3, 0], start=[0.5, 0.5, 0, 0.5], method=METHOD), expected, 1e-4)


def test_no_solution_is_not_converged():
    game = Game.saddle(lambda w, p: w.sum() - p @ p, [2, 1])
    with pytest.warns(ConvergenceWarning):
        assert solve(game, method=METHOD, max_steps=30).status != Status.CONVERGED


def test_a_constrained_first_player_is_refused():
    with pytest.raises(ValueError, match="whose first player has no set"):
        solve(Game.saddle(lambda w, p: w @ p, [Box(0, 1, shape=2), 2]), method=METHOD)


def test_a_sample_saves_most_passes_even_on_data_that_is_sorted_by_label():
    x, labels, groups = classes(2400, 12)
    order = labels.argsort()
    tensors = [each[order] for each in (x * torch.logspace(0, -1.5, 12), labels, groups)]
    data = Counted(list(zip(*(each.split(1300) for each in tensors), strict=True)))
    streamed, whole = robust_games(tensors, data, ridge=1e-3)
    solution, in_memory = (solve(game, method=METHOD, select="any", atol=1e-8) for game in (streamed, whole))
    assert_solves(solution, in_memory.point, 2e-5)
    assert data.passes < min(35, in_memory.operator_calls / 3)


def test_it_is_the_default_for_a_gradient_over_data_and_finds_the_scales_of_the_features():
    x, y = regression(100, 40)
    x = x * torch.logspace(-2, 2, 40)
    F = Gradient(lambda w, batch: (batch[0] @ w - batch[1]).square().mean())
    solution = solve(Inclusion(F, shape=40, data=[(x[:70], y[:70]), (x[70:], y[70:])]))
    assert_solves(solution, torch.linalg.lstsq(x, y).solution, 3e-5)
    assert solution.method == "AugmentedLagrangian"
    assert solution.passes < 200
