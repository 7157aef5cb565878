"""Every gradient against central differences of the solver's own answers."""

import pytest
import torch
from torch.autograd import gradcheck

from torchpp import Game, Inclusion, MatrixGame, solve
from torchpp.operators import MonotoneNetwork
from torchpp.sets import Ball, Box, NonNegative, Polyhedron, Simplex
from torchpp.terms import L1Norm

RPS = [[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]]


def given(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def random(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=torch.float64, generator=generator).requires_grad_()


def agree(function, *inputs, **settings):
    assert gradcheck(function, inputs, **settings)


def outputs(solution):
    return *solution.strategies, solution.value


@pytest.mark.parametrize("row_minimizes", [False, True])
@pytest.mark.parametrize("select", ["nearest", "any", "max_entropy"])
def test_a_batch_of_matrix_games(select, row_minimizes):
    agree(
        lambda payoffs: outputs(solve(MatrixGame(payoffs, row_minimizes), select=select)),
        random(2, 3, 4, seed=3),
        fast_mode=select != "nearest" or row_minimizes,
    )


@pytest.mark.parametrize("row_minimizes", [False, True])
@pytest.mark.parametrize("shape", [(3, 4), (4, 2)])
def test_smooth_games_and_their_temperatures(shape, row_minimizes):
    agree(
        lambda payoffs, t: outputs(solve(MatrixGame(payoffs, row_minimizes, temperature=t))),
        random(*shape),
        given([2.0, 0.1, 1e-3]),
        fast_mode=row_minimizes or shape == (4, 2),
    )


@pytest.mark.parametrize("temperature", [None, 0.3])
def test_sparse_payoffs_on_their_stored_entries(temperature):
    cells = (random(5, 6, seed=1) > -0.7).nonzero().T

    def answer(values):
        payoffs = torch.sparse_coo_tensor(cells, values, (5, 6), check_invariants=True)
        return outputs(solve(MatrixGame(payoffs, temperature=temperature)))

    agree(answer, random(cells.shape[1]), fast_mode=True)


@pytest.mark.parametrize("temperature", [None, 0.3])
def test_tensors_that_products_capture(temperature):
    def answer(A):
        game = MatrixGame.from_products(lambda y: y @ A.T, lambda x: x @ A, A.shape, temperature=temperature)
        return outputs(solve(game, tol=1e-12))

    agree(answer, random(3, 4), fast_mode=True, eps=1e-5)


def test_the_anchor_of_a_game_with_clones():
    clones = torch.tensor(RPS).double()[[0, 0, 1, 2]][:, [0, 1, 1, 2]]
    agree(lambda x, y: solve(MatrixGame(clones), (x, y)).point, 0.1 * random(2, 4), 0.1 * random(4, seed=1))


@pytest.mark.parametrize("select", ["nearest", "max_entropy"])
def test_an_unplayed_action_that_limits_the_selection(select):
    # Column 0 is the only one played. Column 1 keeps x₀ ≥ 0.6 or so, which the uniform strategy breaks.
    def answer(column):
        payoffs = torch.stack([torch.zeros_like(column), column], -1)
        return solve(MatrixGame(payoffs), select=select).point

    column = given([1.0, -1.3, -1.9])
    assert answer(column)[-1] == 0
    assert torch.autograd.grad(answer(column)[0], column)[0].abs().min() > 0.01
    agree(answer, column)


@pytest.mark.parametrize("form", ["stored", "products", "max_entropy"])
def test_changes_of_a_game_that_keep_its_rank(form):
    def answer(left, right):
        A = (left - left.mean(0) * 0.9) @ (right - right.mean(-1, keepdim=True) * 0.9)
        if form == "products":
            return solve(
                MatrixGame.from_products(lambda y: y @ A.T, lambda x: x @ A, A.shape), tol=1e-12
            ).point
        return solve(MatrixGame(A), select="nearest" if form == "stored" else form).point

    agree(answer, random(5, 2), random(2, 6, seed=1), fast_mode=True, eps=1e-5)


def test_a_nonlinear_problem_with_active_bounds():
    def answer(matrix, offset, upper):
        def F(z):
            return z @ (matrix - matrix.T) + z.sinh() + offset

        return solve(Inclusion(F, Box(-0.5, upper)), tol=1e-12).point

    inputs = 0.3 * random(3, 3), given([-4.0, 0.1, 3.0]), given([0.7, 1.0, 1.0])
    point = answer(*inputs)
    assert point[0] == 0.7
    assert -0.5 < point[1] < 1
    assert point[2] == -0.5
    agree(answer, *inputs)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: Ball(t, shape=3),
        lambda t: Simplex(3, t),
        lambda t: L1Norm(t, shape=3),
        lambda t: Polyhedron([[1, -1, 1]], t[None], lower=-0.2),
    ],
    ids=["ball", "simplex", "norm", "polyhedron"],
)
def test_the_parameters_of_sets_and_terms(make):
    def answer(t, target):
        return solve(Inclusion(lambda z: z + 0.2 * z**3 - target, make(t)), tol=1e-12).point

    agree(answer, given(0.8), given([1.6, -0.4, 1.3]), fast_mode=True)


def test_a_learned_operator_and_its_contexts():
    torch.manual_seed(0)
    operator = MonotoneNetwork(3, (4,), context_size=2, modulus=0.2, dtype=torch.float64)
    with torch.no_grad():
        # The bound on the link's norm has a kink where the link is orthogonal, as it is at first.
        operator.links[0].add_(0.1 * random(4, 4))

    def answer(context, *_):
        return solve(Inclusion(operator.given(context), NonNegative()), select="any", tol=1e-12).point

    context = random(4, 2)
    assert (answer(context) == 0).any()
    assert (answer(context) > 0).any()
    agree(answer, context, *operator.parameters(), fast_mode=True)


def test_a_game_of_losses():
    def answer(cost):
        def first(x, y):
            return (x * (x + y - 9 + cost[0])).sum(-1)

        def second(x, y):
            return (y * (x + y - 9) + cost[1] * y**3).sum(-1)

        return solve(Game([first, second], [NonNegative(1)] * 2), tol=1e-12).strategies

    agree(answer, given([1.0, 0.1]))


def on_a_plane(normal):
    return lambda z: ((z * normal).sum(-1, keepdim=True) - 1).sinh() * normal


@pytest.mark.parametrize("anchor", [[0.3, -0.2, 0.1], [3.0, 0.2, -0.1]], ids=["inside", "at a bound"])
def test_the_anchor_of_a_problem_with_many_solutions(anchor):
    problem = Inclusion(on_a_plane(torch.tensor([1.0, 2, -1]).double()), Box(-1.0, 1.25))
    agree(lambda x0: solve(problem, x0).point, given(anchor), eps=1e-4, atol=1e-4)


def test_a_plane_of_solutions_that_turns_and_a_default_anchor_that_moves():
    def answer(normal, upper):
        return solve(Inclusion(on_a_plane(normal), Box(-1.0, upper)), tol=1e-10).point

    agree(answer, given([1.0, 2, -1]), given([2.0, 3, 1.5]), eps=1e-4, atol=1e-4)


def test_solutions_whose_edge_is_curved():
    def answer(normal, radius, anchor):
        return solve(Inclusion(on_a_plane(normal), Ball(radius, shape=3)), anchor).point

    def on_the_rim(normal, radius, anchor):
        centre = normal / (normal @ normal)
        outward = anchor - (anchor @ normal) * centre
        return centre + (radius**2 - centre @ centre).sqrt() * outward / outward.norm()

    inputs = given([1.0, 1.5, 0.5]), given(1.0), given([1.0, 2, 3])
    ours, exact = (torch.autograd.functional.jacobian(each, inputs) for each in (answer, on_the_rim))
    torch.testing.assert_close(ours, exact, atol=1e-5, rtol=0)
