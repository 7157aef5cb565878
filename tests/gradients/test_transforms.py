"""`torch.func` and forward mode, against differences and against ordinary autograd."""

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad, functional

from tests.gradients.test_against_differences import on_a_plane, random
from tests.gradients.test_second_derivatives import twisted
from torchpp import ConvergenceWarning, EquilibriumLayer, Game, Inclusion, MatrixGame, Status, solve
from torchpp._linalg.ordered import running_sum
from torchpp.methods import Newton
from torchpp.operators import Gradient, MonotoneNetwork, Monotonized
from torchpp.sets import Box, NonNegative, Polyhedron, Simplex, Sublevel

# The simulated device is a mode of its own, which does not follow the transforms' wrappers.
pytestmark = [pytest.mark.cpu, pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")]

B = torch.tensor([[0.7, -0.4, 0.5, 0.3], [0.2, 0.9, 0.4, 0.1], [-0.3, 0.6, 1.2, 0.8]], dtype=torch.float64)


def saddle(b):
    def f(x, y):
        return ((x - b[:2]).square() + x**4 / 9 + b[0] * x * y - (y - b[2:]).square()).sum(-1)

    return Game.saddle(f, [2, Simplex(2)])


def products(A):
    return MatrixGame.from_products(lambda y: y @ A.T, lambda x: x @ A, (2, 2), temperature=0.5)


SMOOTH = {
    "inclusion": lambda b: (Inclusion(lambda z: twisted(z, b), NonNegative(4)), None),
    "game": lambda b: (saddle(b), None),
    "smooth game": lambda b: (MatrixGame(b.reshape(2, 2), temperature=1 + b[0].square()), None),
}
UNMAPPED = {
    "bounds": lambda b: (Inclusion(lambda z: z + z**3 - 1, Box(-5, b)), None),
    "products": lambda b: (products(b.reshape(2, 2)), None),
    "autograd in F": lambda b: (
        Inclusion(Gradient(lambda z: (z**4 + (z - b) ** 2).sum(-1)), NonNegative(4)),
        None,
    ),
    "torch.func in F": lambda b: (
        Inclusion(func.grad(lambda z: (z**4 + (z - b) ** 2).sum()), NonNegative(4)),
        None,
    ),
}
FIRST_ORDER = {
    "Nash": lambda b: (MatrixGame(b.reshape(2, 2) + 5 * torch.eye(2)), None),
    "rows": lambda b: (Inclusion(lambda z: twisted(z, b), Polyhedron([[1, 1, 1, 1]], [-1])), None),
    "many solutions": lambda b: (Inclusion(on_a_plane(torch.ones(4).double())), b),
}


def function(name):
    def outputs(b):
        solution = solve(*(SMOOTH | UNMAPPED | FIRST_ORDER)[name](b), tol=1e-10)
        rest = [] if solution.value is None else [solution.value[None]]
        return torch.cat([solution.point, *rest, *(solution.multipliers or {}).values()][:2])

    return outputs, lambda b: running_sum(outputs(b).sin().movedim(0, -1)).sum()


def difference(f, b, move):
    return (f(b + 1e-5 * move) - f(b - 1e-5 * move)) / 2e-5


def close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("name", SMOOTH | UNMAPPED)
def test_first_and_second_derivatives_in_every_mode(name):
    (f, loss), (b, move, _) = function(name), B
    change = difference(f, b, move)
    close(func.jacrev(f)(b) @ move, change)
    close(func.jvp(f, (b,), (move,))[1], change)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(f(forward_ad.make_dual(b, move))).tangent, change)
    close(func.hessian(loss)(b) @ move, difference(lambda b: functional.jacobian(loss, b), b, move))


def test_any_nesting_gives_the_derivatives_of_a_reciprocal():
    def point(t):
        return solve(Inclusion(lambda z: t * z - 1, NonNegative(1))).point[0]

    t, forward, reverse = torch.tensor(2.0, dtype=torch.float64), func.jacfwd, func.grad
    for outer, inner in [(forward, forward), (reverse, forward), (reverse, reverse)]:
        assert outer(inner(point))(t).item() == pytest.approx(2 / 2**3)
    assert reverse(reverse(reverse(point)))(t).item() == pytest.approx(-6 / 2**4)
    assert forward(reverse(reverse(point)))(t).item() == pytest.approx(-6 / 2**4)
    value, pull = func.vjp(point, t)
    assert (value.item(), pull(t)[0].item()) == pytest.approx((1 / 2, -2 / 2**2))
    assert functional.jacobian(reverse(point), t).item() == pytest.approx(2 / 2**3)


def test_a_curved_constraint_has_two_derivatives_and_refuses_a_third():
    def point(t):
        disc = Sublevel(lambda z: z.square().sum(-1) - 1, shape=2)
        return solve(Inclusion(lambda z: z - torch.stack([t, 2 + 0 * t]), disc), method=Newton()).point[0]

    t = torch.tensor(1.0, dtype=torch.float64)
    close(func.hessian(point)(t), func.hessian(lambda t: t / (t**2 + 4).sqrt())(t))
    with pytest.raises(RuntimeError, match="has no third derivative"):
        func.grad(func.grad(func.grad(point)))(t)


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_the_other_problems_have_reverse_mode_and_refuse_the_rest(name):
    (f, loss), (b, move, _) = function(name), B
    close(func.jacrev(f)(b) @ move, difference(f, b, move))
    for transform in (func.jacfwd, func.hessian):
        with pytest.raises(RuntimeError, match="first derivatives only, and no forward mode"):
            transform(loss)(b)


@pytest.mark.parametrize("name", SMOOTH | FIRST_ORDER)
def test_vmap_matches_a_loop(name):
    f, loss = function(name)
    points = torch.stack([f(b) for b in B])
    gradients = torch.stack([functional.jacobian(loss, b) for b in B])
    close(
        func.vmap(func.vmap(f), in_dims=2)(torch.stack([B, B.flip(0)], 2)),
        torch.stack([points, points.flip(0)]),
    )
    close(func.vmap(func.grad(loss))(B), gradients)
    close(func.grad(lambda B: func.vmap(loss)(B).sum())(B), gradients)


def test_vmap_is_one_batched_solve_with_a_status_for_each_element():
    shapes = []

    def solved(b, anchor):
        problem = Inclusion(lambda z: z - b, NonNegative(4))
        solution = solve(
            problem, anchor, max_steps=0, callback=lambda report: shapes.append(report.point.shape)
        )
        return solution.status

    b = torch.stack([B[:2].abs(), -B[:2].abs(), B[:2].abs()])
    with pytest.warns(ConvergenceWarning):
        status = func.vmap(solved)(b, torch.zeros_like(b))
    shared = func.vmap(lambda anchor: solved(b[1], anchor.expand(2, 4)))(torch.zeros_like(B))
    assert (status == Status.CONVERGED).tolist() == [[False] * 2, [True] * 2, [False] * 2]
    assert (shared == Status.CONVERGED).all()
    assert set(shapes) == {(3, 2, 4)}


def test_vmap_aligns_an_anchor_and_payoffs_that_lack_the_problems_batch():
    t, anchors = torch.tensor([0.5, 1, 2], dtype=torch.float64), B.softmax(-1)
    close(
        func.vmap(lambda b: solve(MatrixGame(b.reshape(2, 2), temperature=t)).point)(B),
        solve(MatrixGame(B.reshape(3, 1, 2, 2), temperature=t)).point,
    )
    problem = Inclusion(None, Box(0, t[:, None].expand(3, 4) / 4))
    close(
        func.vmap(lambda anchor: solve(problem, anchor).point)(anchors),
        anchors[:, None].minimum(t[:, None] / 4),
    )


def closure_layer():
    torch.manual_seed(0)
    return EquilibriumLayer(
        nn.Linear(4, 4), lambda m, x: Inclusion(lambda z: 3 * z + m(z).tanh() - x, NonNegative(4))
    ).double()


class Conditioned(nn.Linear):
    def forward(self, z, context):
        return (super().forward(z) + context).tanh()


def learned_layer(make):
    torch.manual_seed(0)
    return EquilibriumLayer(make(), lambda m, x: Inclusion(m.given(x), NonNegative())).double()


def test_a_layer_gives_each_samples_gradient_and_keeps_no_wrapped_tensor():
    layer = closure_layer()

    def loss(weights, x):
        return func.functional_call(layer, weights, x).square().sum()

    weights = dict(layer.named_parameters())
    each = func.vmap(func.grad(loss), in_dims=(None, 0))(weights, B)
    assert layer._memory is None
    for index, x in enumerate(B):
        expected = torch.autograd.grad(loss(weights, x), list(weights.values()))
        close([gradient[index] for gradient in each.values()], list(expected))


@pytest.mark.parametrize(
    "make",
    [
        lambda: MonotoneNetwork(4, (5,), context_size=4, modulus=0.5),
        lambda: Monotonized(Conditioned(4, 4), 4, context_shape=4, modulus=0.5),
    ],
)
def test_a_gradient_from_torch_func_has_a_graph_to_the_weights_of_a_learned_map(make):
    layer, x = learned_layer(make), B.clone().requires_grad_()
    ordinary = torch.autograd.grad(layer(x).square().sum(), x, create_graph=True)[0]
    transformed = func.grad(lambda x: layer(x).square().sum())(B)
    close(
        *(
            torch.autograd.grad(each.square().sum(), list(layer.parameters()))
            for each in (transformed, ordinary)
        )
    )


class Doubling(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, gradient: 2 * gradient)


def test_what_the_transforms_cannot_reach_is_named():
    def point(b, prepare):
        return solve(Inclusion(lambda z: z - Doubling.apply(prepare(b)), Box(-9, 9, shape=4))).point

    with pytest.raises(RuntimeError, match=r"straight into an autograd\.Function"):
        func.jacrev(point)(B[0], lambda b: b)
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match=r"straight into an autograd\.Function"):
        point(forward_ad.make_dual(B[0], B[1]), lambda b: b)
    close(func.jacrev(point)(B[0], torch.clone), 2 * torch.eye(4).double())

    def bounded(upper, b):
        return solve(Inclusion(lambda z: z - b, Box(0, upper))).point.sum()

    with pytest.raises(RuntimeError, match="cannot be vmapped over the tensors of a set"):
        func.vmap(func.grad(bounded), in_dims=(None, 0))(random(4).detach().abs(), B)
    with pytest.raises(RuntimeError, match="cannot be vmapped over this kind of game"):
        func.vmap(function("products")[0])(B)
    with pytest.raises(ValueError, match="every entry must be finite"):
        func.vmap(function("Nash")[0])(B / torch.tensor([[1], [1], [0]]))
