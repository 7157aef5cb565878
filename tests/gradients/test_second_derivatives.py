"""Second derivatives against differences of gradients, and against closed forms."""

import gc
import weakref

import pytest
import torch
from torch import nn
from torch.autograd import functional, gradgradcheck

from tests.gradients.test_against_differences import given, on_a_plane, outputs, random
from torchpp import Game, Inclusion, MatrixGame, methods, solve
from torchpp.sets import Ball, Box, NonNegative, Polyhedron, Simplex, Sublevel
from torchpp.terms import Entropy, L1Norm


def agree_twice(function, *inputs):
    assert gradgradcheck(function, inputs, eps=1e-5, fast_mode=True)


def twisted(z, b):
    return z + z**3 / 3 + (z.roll(1, -1) - z.roll(-1, -1)) * b[..., :1].tanh() - 2 * b


@pytest.mark.parametrize("modulus", [None, 1.0])
@pytest.mark.parametrize(
    "make", [lambda s: Box(-s, s), lambda s: Ball(radius=s), L1Norm, lambda s: Entropy(4, s)]
)
def test_a_batch_of_inclusions_and_their_terms(make, modulus):
    def point(b, size):
        problem = Inclusion(lambda z: twisted(z, b), make(size), modulus=modulus)
        return solve(problem, torch.zeros_like(b), tol=1e-11).point

    agree_twice(point, random(2, 4), given(0.8))


@pytest.mark.parametrize("modulus", [None, 1e-4])
@pytest.mark.parametrize("d", [3, 100])
def test_coordinates_of_unlike_stiffness_against_the_closed_form(d, modulus):
    slopes, t = torch.logspace(-3, 3, d, dtype=torch.float64), (2 + random(d).tanh()).detach()

    def point(t):
        return solve(Inclusion(lambda z: slopes * (t * z - 1), modulus=modulus), torch.zeros_like(t)).point

    ones = torch.ones_like(t)
    torch.testing.assert_close(
        functional.vhp(lambda t: point(t).sum(), t, ones)[1], 2 / t**3, atol=1e-6, rtol=0
    )
    torch.testing.assert_close(functional.jvp(point, t, ones)[1], -1 / t**2, atol=1e-6, rtol=0)


def test_a_game():
    def point(b):
        def f(x, y):
            return ((x - b[:2]).square() + x**4 / 9 + b[0] * x * y - (y - b[2:]).square()).sum(-1)

        return solve(Game.saddle(f, [2, Simplex(2)]), tol=1e-11).strategies

    agree_twice(point, given([0.7, -0.4, 0.5, 0.3]))


@pytest.mark.parametrize("row_minimizes", [False, True])
def test_smooth_games_their_values_and_their_temperatures(row_minimizes):
    agree_twice(
        lambda payoffs, t: outputs(solve(MatrixGame(payoffs, row_minimizes, temperature=t), tol=1e-12)),
        random(3, 4),
        given([2.0, 0.1]),
    )


def test_a_smooth_game_given_by_products():
    def solved(A):
        game = MatrixGame.from_products(lambda y: y @ A.T, lambda x: x @ A, (3, 4), temperature=0.3)
        return outputs(solve(game, tol=1e-12))

    agree_twice(solved, random(3, 4))


@pytest.mark.parametrize(("dtype", "worst"), [(torch.float32, -40), (torch.float64, -55)])
def test_the_log_of_a_rare_action_has_the_curvature_of_a_softmax(dtype, worst):
    gains = torch.tensor([[0.0], [0.5], [worst]], dtype=dtype)
    ours = functional.hessian(lambda A: solve(MatrixGame(A, temperature=1)).point[2].log(), gains)
    exact = functional.hessian(lambda A: A.log_softmax(0)[2, 0], gains)
    torch.testing.assert_close(ours, exact, atol=1e-4, rtol=0)


def test_a_meta_gradient_after_the_weights_and_the_closure_have_changed():
    """`functional_call` has put the module's own weights back by the time of each backward pass."""

    class Reciprocal(nn.Linear):
        def forward(self, exact):
            zero = torch.zeros(1, dtype=torch.float64)
            return (
                1 / self.weight[0]
                if exact
                else solve(Inclusion(lambda z: self.weight[0] * z - 1), zero).point
            )

    def meta_gradient(exact):
        module, weight = Reciprocal(1, 1).double(), given([[2.0]])
        adapted = weight
        for _ in range(2):
            loss = (torch.func.functional_call(module, {"weight": adapted}, exact) - 1).square().sum()
            adapted = adapted - torch.autograd.grad(loss, adapted, create_graph=True)[0]
        return torch.autograd.grad(torch.func.functional_call(module, {"weight": adapted}, exact), weight)

    torch.testing.assert_close(meta_gradient(False), meta_gradient(True))


def test_a_penalty_on_the_gradient_beside_the_loss_itself():
    t = given(2.0)
    point = solve(Inclusion(lambda z: t * z - 1, NonNegative(1))).point[0]
    (slope,) = torch.autograd.grad(point, t, create_graph=True)
    for create_graph in (True, False):
        (total,) = torch.autograd.grad(point + slope.square(), t, create_graph=create_graph)
        assert total.item() == pytest.approx(-1 / 4 - 4 / 2**5)


CONSTRAINTS = {
    "rows": lambda limit: Polyhedron(torch.ones_like(limit).expand(1, 4), -limit),
    "curved": lambda limit: Sublevel(lambda z: (z**4 + z**2).sum(-1, keepdim=True) - limit, shape=4),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_as_rows_are_refused_with_advice_that_works(name):
    def loss(b, method=None):
        problem = Inclusion(lambda z: twisted(z, b), CONSTRAINTS[name](b[:1].square()))
        return solve(problem, method=method, tol=1e-10).point.sin().sum()

    b, move = given([0.7, -0.4, 1.1, 0.3]), random(4).detach()
    with pytest.raises(RuntimeError, match=r"InteriorPoint.* first derivatives only.* method=Newton\(\)"):
        functional.vhp(loss, b, move)
    after, before = (functional.jacobian(loss, b + step * move) for step in (1e-4, -1e-4))
    product = functional.vhp(lambda b: loss(b, methods.Newton()), b, move)[1]
    torch.testing.assert_close(product, (after - before) / 2e-4, atol=1e-4, rtol=0)


def test_one_of_many_solutions_has_a_first_derivative_and_refuses_a_second():
    anchor = given([0.3, -0.2, 0.1])
    point = solve(Inclusion(on_a_plane(torch.ones(3).double())), anchor).point
    (first,) = torch.autograd.grad(point[0], anchor, create_graph=True)
    assert first.tolist() == pytest.approx([2 / 3, -1 / 3, -1 / 3])
    with pytest.raises(RuntimeError, match="one of many has first derivatives only"):
        first[0].backward()


def test_what_autograd_cannot_do_is_named():
    def point(t):
        return solve(Inclusion(lambda z: t * z - 1, NonNegative(2))).point

    t = given([2.0, 3.0])
    with pytest.raises(RuntimeError, match="For hvp use vhp"):
        functional.hvp(lambda t: point(t).square().sum(), t, t)
    with pytest.raises(RuntimeError, match=r"cannot take batched gradients.*torch\.func\.jacrev"):
        functional.jacobian(point, t, vectorize=True)
    t = given(1.0)
    value = solve(MatrixGame(random(2, 3).detach().to_sparse(), temperature=t)).value
    with pytest.raises(RuntimeError, match="sparse payoffs has first derivatives only"):
        torch.autograd.grad(value, t, create_graph=True)[0].backward()


def test_the_graphs_are_freed_with_the_solution():
    t = given([2.0])
    point = solve(Inclusion(lambda z: t * z - 1, NonNegative(1))).point
    pullback = weakref.ref(point.grad_fn.pullback)
    torch.autograd.grad(point, t, create_graph=True)[0].backward()
    del point
    gc.collect()
    assert pullback() is None
