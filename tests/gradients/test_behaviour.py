import gc
import weakref

import numpy as np
import pytest
import torch
from torch import nn

import torchpp
from tests.gradients.test_against_differences import RPS, given, on_a_plane, random
from torchpp import ConvergenceWarning, Game, Inclusion, MatrixGame, methods, solve
from torchpp._problems.general import adjoint
from torchpp.sets import Box, NonNegative
from torchpp.terms import Entropy

ZERO = torch.zeros(1, dtype=torch.float64)
CLONES = torch.tensor(RPS, dtype=torch.float64)[[0, 0, 1, 2]][:, [0, 0, 1, 2]]


def gradient(output, tensor, **settings):
    return torch.autograd.grad(output, tensor, **settings)[0]


def reciprocal(t, **settings):
    return solve(Inclusion(lambda x: t * x - 1), ZERO, **settings).point[0]


def test_the_first_and_second_derivatives_are_right_and_a_third_raises():
    t = given(2.0)
    first = gradient(reciprocal(t) + t**3, t, create_graph=True)
    assert first.item() == pytest.approx(12 - 1 / 4)
    second = gradient(first, t, create_graph=True)
    assert second.item() == pytest.approx(12 + 1 / 4)
    with pytest.raises(RuntimeError, match="this is the third time"):
        gradient(second, t)


def test_the_second_derivative_of_a_value_raises():
    payoffs = random(3, 3)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda A: solve(MatrixGame(A)).value, payoffs)


def test_a_tie_under_a_little_entropy():
    b = given(0.7)
    gains = torch.stack([b.detach(), b])
    as_term = solve(Inclusion(lambda x: -gains.expand_as(x), Entropy(2, 0.01)))
    as_game = solve(MatrixGame(gains[:, None], temperature=0.01))
    for solution in (as_term, as_game):
        assert gradient(solution.point[0], b, retain_graph=True).item() == pytest.approx(-25)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_gradient_of_the_value_is_the_outer_product(sparse):
    dense = torch.tensor([[3.0, -1, 0], [-2, 4, 5]], dtype=torch.float64)
    game = MatrixGame(nn.Parameter(dense.to_sparse() if sparse else dense))
    solve(game).value.backward()
    assert game.payoffs.grad.is_sparse == sparse
    expected = np.outer([0.6, 0.4], [0.5, 0.5, 0])
    assert game.payoffs.grad.to_dense().numpy() == pytest.approx(expected)


@pytest.mark.parametrize("training", [False, True])
def test_a_module_in_either_mode_and_a_zero_upstream_gradient(training):
    F = nn.Linear(1, 1).double().train(training)
    nn.init.constant_(F.weight, 2), nn.init.constant_(F.bias, -1)
    point = solve(Inclusion(F), ZERO).point
    assert gradient(point.sum(), F.weight, retain_graph=True).item() == pytest.approx(-1 / 4)
    assert gradient(0 * point.sum(), F.weight).item() == 0


@pytest.mark.parametrize("temperature", [None, 0.1])
def test_a_zero_upstream_gradient_on_a_game(temperature):
    payoffs = CLONES.clone().requires_grad_()
    assert not gradient(0 * solve(MatrixGame(payoffs, temperature=temperature)).point.sum(), payoffs).any()


@pytest.mark.parametrize("name", ["Newton", "Tseng", "Extragradient", "InertialTseng", "ProximalPoint"])
def test_every_method_gives_the_same_gradient_for_an_inclusion(name):
    b = given([1.0, -3.0])
    problem = Inclusion(lambda z: 2 * z + z.flip(-1) * z.new_tensor([1, -1]) - b, NonNegative(2))
    point = solve(problem, method=getattr(methods, name)(), select="any", tol=1e-4).point
    assert gradient(point.sum(), b).tolist() == pytest.approx([0.5, 0])


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("InteriorPoint", 1e-12),
        ("InteriorPoint", 1e-5),
        ("PrimalDual", 1e-8),
        ("WorkingSet", 1e-8),
        ("Tseng", 1e-4),
    ],
)
def test_clones_have_one_ordinary_gradient_whatever_the_method(name, tol):
    payoffs, weights = CLONES.clone().requires_grad_(), random(8).detach()
    point = solve(MatrixGame(payoffs), method=getattr(methods, name)(), tol=tol).point
    centre = np.eye(4) - 0.25
    inverse, z = np.linalg.pinv(centre @ CLONES.numpy() @ centre, rcond=1e-9), np.array([1, 1, 2, 2]) / 6
    least_squares = -np.outer(z, inverse @ weights[:4].numpy()) - np.outer(weights[4:].numpy() @ inverse, z)
    # The rest of the gradient turns the line of equilibria, which moves the one nearest the anchor.
    along, pull = np.outer([1, -1, 0, 0], [0.5, -0.5, 0, 0]), z - 0.25
    turning = np.outer(along @ weights[:4].numpy(), inverse @ pull)
    turning += np.outer(pull @ inverse, along @ weights[4:].numpy())
    assert gradient(point @ weights, payoffs).numpy() == pytest.approx(
        least_squares + turning, abs=10 * tol + 1e-7
    )


@pytest.mark.parametrize("temperature", [None, 1e-3, 1.0])
def test_float32_and_masked_actions_agree_with_float64(temperature):
    payoffs, weights = random(8, 6, 5).detach().float(), random(8, 11).detach()

    def of(A):
        A = A.clone().requires_grad_()
        return gradient((solve(MatrixGame(A, temperature=temperature)).point[:, -11:] * weights).sum(), A)

    wide = of(payoffs.double())
    assert torch.allclose(of(payoffs).double(), wide, atol=1e-3, rtol=1e-3)
    masked = of(torch.cat([torch.full((8, 1, 5), -1e9), payoffs], 1).double())
    assert torch.allclose(masked, nn.functional.pad(wide, (0, 0, 1, 0)), atol=1e-5)


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("fits", [False, True])
def test_a_large_problem_against_its_closed_form(many, fits, monkeypatch):
    if not fits:
        monkeypatch.setattr(adjoint, "_DENSE_DIMENSION", 0)
    d = 300
    basis = torch.linalg.qr(random(d, 20 if many else d).detach()).Q
    core = random(len(basis.T), len(basis.T), seed=1).detach() / d**0.5
    matrix = basis @ (torch.eye(len(core)) + core - core.T) @ basis.T
    b, anchor, weights = random(2, d, seed=2), random(2, d, seed=3), random(2, d, seed=4).detach()
    point = solve(Inclusion(lambda z: (z - b) @ matrix.T), anchor).point
    of_b, of_anchor = torch.autograd.grad((point * weights).sum(), (b, anchor))
    assert torch.allclose(of_b, weights @ basis @ basis.T, atol=1e-6)
    assert torch.allclose(of_anchor, weights - weights @ basis @ basis.T, atol=1e-6)


def test_a_solve_that_did_not_converge_warns_again_on_the_way_back():
    t = given(2.0)
    with pytest.warns(ConvergenceWarning, match="ran out of steps"):
        point = reciprocal(t, max_steps=1)
    with pytest.warns(ConvergenceWarning, match="gradient is unreliable: the solve did not converge"):
        point.backward()


def test_a_backward_solve_that_fails_warns(monkeypatch):
    slopes, b = torch.logspace(-4, 0, 100, dtype=torch.float64), random(100)
    axes = torch.linalg.qr(random(100, 100).detach()).Q
    matrix = axes * slopes @ axes.T
    point = solve(Inclusion(lambda z: (z - b) @ matrix), b.detach(), select="any").point
    monkeypatch.setattr(point.grad_fn.pullback._adjoint, "_fits", False)
    monkeypatch.setattr(point.grad_fn.pullback._adjoint, "_limit", 2)
    with pytest.warns(ConvergenceWarning, match="linear system could not be solved"):
        point.sum().backward()


def test_an_anchor_that_selects_nothing_warns():
    anchor = given([0.3, -0.2, 0.1])
    point = solve(Inclusion(on_a_plane(torch.ones(3).double()), Box(-2, 2)), anchor, select="any").point
    with pytest.warns(ConvergenceWarning, match="no function of the anchor"):
        point[0].backward()


def test_an_operator_that_autograd_cannot_follow_is_solved_but_raises_on_the_way_back():
    b = given([1.0])
    for F in (lambda z: torch.as_tensor(z.detach().numpy()) - b, lambda z: z - torch.as_tensor(b.numpy())):
        point = solve(Inclusion(F), ZERO).point
        assert point.item() == pytest.approx(1)
        with pytest.raises(RuntimeError, match="autograd cannot follow"):
            point.sum().backward()


def test_a_tree_has_a_gradient_for_its_value_only(tmp_path):
    (tmp_path / "a.efg").write_text(
        'EFG 2 R "" {"a" "b"}\np "" 1 1 "" {"l" "r"} 0\nt "" 1 "" {3, -3}\nt "" 2 "" {1, -1}\n'
    )
    game = torchpp.load(tmp_path / "a.efg")
    game.payoffs.requires_grad_()
    solution = solve(game)
    assert gradient(solution.value, game.payoffs, retain_graph=True).to_dense()[1:, 0].tolist() == [1, 0]
    with pytest.raises(RuntimeError, match="strategies of a TreeGame cannot be differentiated"):
        solution.point.sum().backward()


def test_there_is_no_graph_unless_something_requires_grad():
    player = nn.Linear(1, 1, bias=False).double()
    game = Game([lambda model: (model.weight - 1).square().sum()], [player])
    for problem in (
        game,
        MatrixGame(RPS),
        MatrixGame(RPS, temperature=1),
        Inclusion(torch.sinh, Box(1, 2, shape=1)),
    ):
        assert not solve(problem).point.requires_grad
    for mode in (torch.no_grad, torch.inference_mode):
        t = given(2.0)
        with mode():
            assert not reciprocal(t).requires_grad


def test_payoffs_changed_before_the_backward_pass_are_noticed():
    payoffs = random(3, 3)
    value = solve(MatrixGame(payoffs)).value
    with torch.no_grad():
        payoffs.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        value.backward()


def live_numbers():
    gc.collect()
    return sum(each.numel() for each in gc.get_objects() if type(each) is torch.Tensor)


def test_what_is_kept_does_not_grow_with_the_steps():
    b, kept, steps = random(3), [], []
    problem = Inclusion(lambda z: z.sinh() - b, Box(-1, 1, shape=3))
    for tol in (1e-1, 1e-4):
        saved = []

        def pack(tensor, saved=saved):
            saved.append(weakref.ref(alias := tensor.detach()))
            return alias

        before = live_numbers()
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            solution = solve(problem, method=methods.Tseng(), select="any", tol=tol)
        kept.append((live_numbers() - before, sum(each() is not None for each in saved)))
        steps.append(solution.steps)
        del solution
    assert steps[1] > 3 * steps[0]
    assert kept[0] == kept[1]
