import pytest
import torch
from torch import nn

from tests.problems.data.cases import classes, least_squares, loader, regression, robust_games
from torchpp import EquilibriumLayer, Inclusion, solve
from torchpp.sets import Polyhedron

X, Y = regression()


def leaf(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


def ridge_fit(ridge, *data):
    x, y = data or (X, Y)
    return torch.linalg.solve(x.T @ x / len(x) + ridge * torch.eye(4, dtype=x.dtype), x.T @ y / len(x))


def ridge_solve(ridge, data=None, **options):
    data = data or loader(X, Y, batch_size=40)
    return solve(Inclusion(lambda w, b: least_squares(w, b) + ridge * w, shape=4, data=data), **options).point


def assert_same_gradients(ours, theirs, inputs, **options):
    expected = torch.autograd.grad(theirs.sin().sum(), inputs, retain_graph=True)
    torch.testing.assert_close(torch.autograd.grad(ours.sin().sum(), inputs), expected, **options)


def test_a_robust_classifiers_gradient_is_that_in_memory():
    tensors, ridge = classes(), leaf(0.05)
    games = robust_games(tensors, loader(*tensors, batch_size=70), ridge)
    assert_same_gradients(*(solve(game, select="any").point for game in games), [ridge], rtol=1e-5, atol=0)


def test_a_captured_tensor_and_one_made_from_it_are_each_counted_once():
    root = leaf(0.7)
    square = root.square()
    problem = Inclusion(lambda w, b: least_squares(w, b) + (root + square) * w, shape=4, data=loader(X, Y))
    assert_same_gradients(solve(problem).point, ridge_fit(root + square), [root, square])


@pytest.mark.parametrize("listed", [False, True])
def test_the_gradient_reaches_the_data(listed):
    x, y = leaf(X), leaf(Y)
    data = list(zip((2 * x).split(40), y.split(40), strict=True)) if listed else loader(2 * x, y)
    assert_same_gradients(ridge_solve(0.1, data, select="any"), ridge_fit(0.1, 2 * x, y), [x, y])


def test_a_tensor_that_only_a_late_batch_reads():
    shift = leaf(0.3)

    def F(w, batch):
        return least_squares(w, (batch[0], batch[1] + shift) if len(batch[0]) == 10 else batch)

    point = solve(Inclusion(F, shape=4, data=list(zip(X.split(40), Y.split(40), strict=True)))).point
    assert_same_gradients(point, ridge_fit(0, X, torch.cat([Y[:40], Y[40:] + shift])), [shift])


def test_the_nearest_of_many_solutions_follows_the_anchor_and_the_data():
    x, y, anchor = leaf(X[:3]), Y[:3], leaf([0, 1, 2, 3])
    point = solve(Inclusion(least_squares, data=loader(x, y, batch_size=2)), anchor).point
    expected = anchor + torch.linalg.pinv(x) @ (y - x @ anchor)
    assert_same_gradients(point, expected, [anchor, x], rtol=0, atol=1e-4)


def test_second_derivatives():
    def second(function):
        (slope,) = torch.autograd.grad(function(ridge := leaf(0.3)).sin().sum(), ridge, create_graph=True)
        return torch.autograd.grad(slope, ridge)

    torch.testing.assert_close(second(ridge_solve), second(ridge_fit), rtol=1e-5, atol=0)


def test_constraints_as_rows():
    ridge, budget = leaf(0.3), Polyhedron(torch.ones(1, 4, dtype=torch.float64), [1.0], lower=0)

    def F(w, batch=(X, Y)):
        return least_squares(w, batch) + ridge * w

    points = (solve(Inclusion(F, budget, data=data)).point for data in (loader(X, Y, batch_size=40), None))
    assert_same_gradients(*points, [ridge])


def test_a_layer():
    head = nn.Linear(2, 4, dtype=torch.float64)
    data, inputs = loader(X, Y, batch_size=40), leaf(X[:3, :2])
    layer = EquilibriumLayer(head, lambda m, x: Inclusion(lambda w, b: least_squares(w, b) - m(x), data=data))
    expected = torch.linalg.solve(X.T @ X / len(X), (X.T @ Y / len(X) + head(inputs)).T).T
    assert_same_gradients(
        layer(inputs, anchor=torch.zeros_like(X[:3])), expected, [inputs, *head.parameters()]
    )


def test_no_graph_where_nothing_requires_grad():
    assert not ridge_solve(0.1).requires_grad


def test_a_captured_variable_that_is_rebound_before_the_backward_pass_is_refused():
    ridge = leaf(0.1)
    point = solve(Inclusion(lambda w, b: least_squares(w, b) + ridge * w, shape=4, data=[(X, Y)])).point
    ridge = leaf(0.2)
    with pytest.raises(ValueError, match="reads other tensors than in the solve"):
        point.sum().backward()


def test_a_captured_tensor_that_bypasses_torchs_functions_is_refused_and_not_lost():
    class Twice(torch.autograd.Function):
        forward = staticmethod(lambda ctx, value: 2 * value)
        backward = staticmethod(lambda ctx, gradient: 2 * gradient)

    def solved(read):
        return solve(Inclusion(lambda w, b: least_squares(w, b) + read() * w, shape=4, data=[(X, Y)])).point

    ridge = leaf(0.1)
    with pytest.raises(ValueError, match=r"Pass it tensor.clone\(\)"):
        solved(lambda: Twice.apply(ridge)).sum().backward()
    assert_same_gradients(solved(lambda: Twice.apply(ridge.clone())), ridge_fit(2 * ridge), [ridge])
