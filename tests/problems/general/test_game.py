import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torchpp import Game, Inclusion, solve
from torchpp.sets import Box, HalfSpace, NonNegative, Polyhedron, Product, Simplex
from torchpp.terms import L1Norm


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def pull_to(target, player):
    return lambda *strategies: (strategies[player] - tensor(target)).square().sum(-1) / 2


def duopoly():
    """Its equilibrium is (3, 3)."""
    return [lambda x, y: x * (x + y - 9), lambda x, y: y * (x + y - 9)]


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_saddle_function_matches_the_known_matrix_game(mode):
    with mode():
        payoffs = tensor([[3, -1, 2], [-2, 4, 5]])
        game = Game.saddle(lambda y, x: (x @ payoffs * y).sum(-1), [Simplex(3), Simplex(2)])
        y, x = solve(game, select="any").strategies
    assert_allclose(x, [0.6, 0.4], atol=1e-6)
    assert_allclose(y, [0.5, 0.5, 0], atol=1e-6)


def test_strategies_keep_their_shapes_and_the_batch():
    targets = torch.linspace(-1, 2, 24, dtype=torch.float64).reshape(4, 2, 3)
    losses = [
        lambda m, v, s: (m - targets).square().sum((-2, -1)),
        lambda m, v, s: (v - m.mean(-2)).square().sum(-1),
        lambda m, v, s: (s - v.mean(-1)).square(),
    ]
    anchor = (torch.zeros_like(targets), None, 0.0)
    m, v, s = solve(Game(losses, [Box(0, 1, shape=(2, 3)), 3, ()]), anchor, select="any").strategies
    assert_allclose(m, targets.clamp(0, 1), atol=1e-6)
    assert_allclose(v, targets.clamp(0, 1).mean(-2), atol=1e-6)
    assert_allclose(s, targets.clamp(0, 1).mean((-2, -1)), atol=1e-6)


def test_each_players_anchor_picks_among_equilibria():
    losses = [lambda x, y: (x + y - 2).square()] * 2
    anchor = tensor([5, 0]), tensor([1, 4])
    solution = solve(Game(losses, [(), ()]), anchor, tol=1e-4)
    assert_allclose(solution.strategies[0], [3, -1], atol=1e-2)
    assert_allclose(solution.strategies[1], [-1, 3], atol=1e-2)


def test_anchor_tells_the_lengths_that_the_sets_leave_open():
    orthant = NonNegative()
    game = Game([pull_to([-1, 2], 0), pull_to([3, -4, 5], 1), pull_to([-6], 2)], [orthant, orthant, None])
    solution = solve(game, ([0, 0], [0, 0, 0], [0]), select="any")
    assert_allclose(solution.point, [0, 2, 3, 0, 5, -6], atol=1e-6)
    assert orthant.event_shape is None


def test_proximal_term_is_added_to_its_players_loss():
    game = Game([pull_to([3, -0.5], 0), pull_to([2], 1)], [L1Norm(1.0, shape=2), Box(0, 1, shape=1)])
    assert_allclose(solve(game, select="any").point, [2, 0, 1], atol=1e-6)


@pytest.mark.parametrize("entry", [(), NonNegative(())])
def test_shared_constraint_gives_equal_multipliers(entry):
    # Every split of 4 with both shares in [0, 3] is an equilibrium; only this one is variational.
    game = Game(
        [lambda x, y: (x - 3) ** 2, lambda x, y: 3 * (y - 3) ** 2], [entry] * 2, shared=HalfSpace([1, 1], 4)
    )
    assert_allclose(solve(game, select="any").point, [1.5, 2.5], atol=1e-6)


def test_redundant_constraints_change_nothing():
    redundant = Polyhedron([[0.0]], [0.0], A_eq=[[0.0]], b_eq=[0.0])
    game = Game([lambda x: x * x / 2 + x], [Box(-np.inf, np.inf, shape=())], shared=redundant)
    assert_allclose(solve(game).point, [-1], atol=1e-6)


def test_batch_and_dtype_come_from_the_sets():
    solution = solve(Game(duopoly(), [Box(0, torch.tensor([1.0, 5.0]), shape=()), ()]), select="any")
    torch.testing.assert_close(solution.point, torch.tensor([[1.0, 4], [3, 3]]), atol=1e-3, rtol=0)


def test_python_numbers_in_an_anchor_adopt_the_dtype_of_its_tensors():
    solution = solve(Game(duopoly(), [(), ()]), (0.0, torch.tensor(1.0)))
    torch.testing.assert_close(solution.point, torch.tensor([3.0, 3.0]), atol=1e-3, rtol=0)


def test_operator_is_each_players_own_gradient_and_has_two_derivatives():
    def operator(z, a):
        return Game([lambda x, y: a * x * x * y, lambda x, y: (x * y).exp()], [(), ()])(z)

    z, a = tensor([[1, 2], [0.5, -1]]), tensor(3.0)
    x, y = z.T
    assert_allclose(operator(z, a), torch.stack([2 * a * x * y, x * (x * y).exp()], -1))
    assert torch.autograd.gradcheck(operator, (z.requires_grad_(), a.requires_grad_()))
    assert torch.autograd.gradgradcheck(operator, (z, a))


def test_inclusion_on_a_product_takes_one_anchor_for_each_factor():
    problem = Inclusion(None, Product(Box(0, 1, shape=(2, 2)), Simplex(2)))
    solution = solve(problem, (tensor([[2, -1], [0.5, 0]]), [3, 0]))
    assert_allclose(solution.point, [1, 0, 0.5, 0, 1, 0], atol=1e-6)


def test_error_inside_a_loss_says_which_loss():
    game = Game([pull_to([0, 0], 0), lambda x, y: y @ torch.ones(3)], [2, 3])
    with pytest.raises(RuntimeError, match=r"losses\[1\], called with \[\(2,\), \(3,\)\] in torch.float64"):
        solve(game)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (
            lambda: solve(Game([pull_to([0], 0), lambda x, y: y * y], [1, 2])),
            r"losses\[1\] returned shape \(2,\)",
        ),
        (lambda: solve(Game([lambda x: x.sum()], [2]), torch.ones(5, 2)), r"losses\[0\].*not over the batch"),
        (lambda: solve(Game.saddle(lambda x, y: x * y, [2, 2])), r"f returned shape \(2,\)"),
        (lambda: solve(Game([pull_to([0], 1), pull_to([0], 0)], [1, 1])), "strategy of player 0"),
        (lambda: solve(Game(duopoly(), [(), NonNegative()])), r"sets\[1\] does not tell"),
        (lambda: solve(Game(duopoly(), [2, 3]), ([0, 0], [0, 0])), r"anchor\[1\] has shape \(2,\)"),
        (lambda: Game(duopoly(), [()]), "2 losses and 1 sets"),
        (lambda: Game(duopoly(), Simplex(2)), "sets must be a list"),
        (lambda: Game([], []), "at least one player"),
        (lambda: Game([1.0], [2]), r"losses\[0\] must be a function"),
        (lambda: Game(duopoly(), [(), torch.ones(2)]), r"sets\[1\] must be a set"),
        (lambda: Game.saddle(torch.mul, [(), (), ()]), "two entries"),
        (lambda: Game(duopoly(), [(), ()], shared=Simplex(3)), "shared has dimension 3"),
        (lambda: Game(duopoly(), [(), L1Norm()], shared=Simplex(2)), r"sets\[1\] is a proximal term"),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        attempt()
