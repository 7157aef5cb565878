"""Derivatives of smooth tables and trees in the payoffs, the temperature and the reference."""

import math

import pytest
import torch
from torch import func
from torch.autograd import gradcheck, gradgradcheck

from tests.problems.trees.forest import Node, kuhn, leaf, load
from torchpp import MatrixGame, solve

BLUFF = Node(
    1,
    "open",
    {
        "fold": leaf(-0.2),
        "bet": Node(
            2, "reply", {"fold": leaf(1), "raise": Node(1, "again", {"fold": leaf(-2), "call": leaf(0.5)})}
        ),
    },
)


def positive(*shape):
    return 0.2 + torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(len(shape)))


def outputs(game):
    solution = solve(game, tol=1e-12)
    return torch.cat([solution.point, solution.value.unsqueeze(-1)], -1)


@pytest.fixture(params=["table", "tree"])
def case(request, tmp_path):
    """A function of the payoffs, the temperature and the reference, and a point."""
    tree = load(BLUFF, tmp_path)

    def of_table(payoffs, t, weights):
        return outputs(MatrixGame(payoffs, True, temperature=t, reference=weights))

    def of_tree(payoffs, t, weights):
        tree.payoffs, tree.temperature, tree.reference = payoffs, t, weights
        return outputs(tree)

    point = tree.payoffs.to_dense(), positive(), positive(8)
    return of_table if request.param == "table" else of_tree, point


def test_two_derivatives_agree_with_differences(case):
    function, point = case
    inputs = [each.clone().requires_grad_() for each in point]
    assert gradcheck(function, inputs, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_the_transforms_agree_with_autograd(case):
    (function, point), upstream = case, positive(9)

    def scalar(*inputs):
        return function(*inputs) @ upstream

    inputs = [each.clone().requires_grad_() for each in point]
    expected = torch.autograd.grad(scalar(*inputs), inputs)
    torch.testing.assert_close(func.grad(scalar, (0, 1, 2))(*point), expected)
    along = sum((gradient * each.square()).sum() for gradient, each in zip(expected, point, strict=True))
    torch.testing.assert_close(func.jvp(scalar, point, tuple(each.square() for each in point))[1], along)
    payoffs, t, weights = point
    mapped = func.vmap(func.grad(lambda t, weights: scalar(payoffs, t, weights), (0, 1)))
    gradients = mapped(torch.stack([2 * t, t]), torch.stack([weights.flip(0), weights]))
    torch.testing.assert_close([each[1] for each in gradients], list(expected[1:]))


def test_a_forbidden_action_has_no_gradient_and_spoils_no_other(case):
    function, (payoffs, t, weights) = case

    def with_ban(t, weights):
        return function(payoffs, t, weights * (torch.arange(8) != 2))

    inputs = t.requires_grad_(), weights.requires_grad_()
    assert with_ban(*inputs)[2] == 0
    assert gradcheck(with_ban, inputs, fast_mode=True)
    assert gradgradcheck(with_ban, inputs, fast_mode=True)


def test_one_players_gradient_in_a_shared_log_reference_is_that_of_a_softmax():
    logs = torch.tensor([-900.0, -901.0, -math.inf], dtype=torch.float64, requires_grad=True)
    x = solve(MatrixGame(torch.zeros(3, 3, dtype=torch.float64), temperature=1, log_reference=logs)).point
    ours, theirs = (torch.autograd.grad(each[0], logs)[0] for each in (x, logs.softmax(-1)))
    assert torch.allclose(ours, theirs)


def test_a_trees_sparse_payoffs_and_behaviour_by_name(tmp_path):
    game = load(kuhn(), tmp_path)
    cells, game.temperature = game.payoffs.indices(), torch.tensor([0.3, 0.02], dtype=torch.float64)

    def function(values, bluff):
        game.payoffs = torch.sparse_coo_tensor(cells, values, (13, 13), check_invariants=False)
        game.reference = [{"J": {"bet": bluff, "check": 1 - bluff}}, {}]
        return outputs(game)

    inputs = game.payoffs.values().clone().requires_grad_(), (positive() / 2).requires_grad_()
    assert gradcheck(function, inputs, fast_mode=True)
