"""A layer finds the dtype and the batch that a closure does not tell."""

import pytest
import torch
from torch import nn

from torchpp import EquilibriumLayer, Game, Inclusion, MatrixGame
from torchpp.sets import Box, NonNegative, Polyhedron, Simplex


def numbers(*shape):
    return torch.arange(1.0, torch.Size(shape).numel() + 1).square().cos().reshape(shape)


def linear():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return nn.Linear(4, 4)


@pytest.mark.parametrize("warm_start", [False, True])
def test_a_closure_inside_a_sequential_matches_a_plain_loop(warm_start):
    layer = EquilibriumLayer(
        linear(), lambda m, x: Inclusion(lambda z: 3 * z + m(z) - x, NonNegative(4)), warm_start=warm_start
    )
    model = nn.Sequential(nn.Tanh(), layer)
    for shape in [(8, 4), (8, 4), (2, 3, 4), (4,), (1, 4)]:
        x, z = numbers(*shape), torch.zeros(shape)
        for _ in range(40):
            z = (z - (3 * z + layer.model(z) - x.tanh()) / 3).relu()
        output = model(x)
        torch.testing.assert_close(output, z, atol=1e-4, rtol=0)
        ours, unrolled = (torch.autograd.grad(each.sum(), layer.model.weight) for each in (output, z))
        torch.testing.assert_close(ours, unrolled, atol=1e-3, rtol=0)
    assert model.double()(x.double()).dtype == torch.float64


def test_an_inferred_batch_is_warm_started():
    layer = EquilibriumLayer(linear(), lambda m, x: Inclusion(lambda z: 3 * z + m(z) - x, NonNegative(4)))
    first, again = (layer.solve(numbers(8, 4)) for _ in range(2))
    assert again.steps < first.steps


@pytest.mark.cpu
def test_a_call_that_needs_no_inference_keeps_its_dtype():
    layer = EquilibriumLayer(linear(), lambda _, x: Inclusion(lambda z: z - x, Box(-1, 1, shape=4)))
    assert layer(numbers(4)).dtype == torch.float64
    assert layer(numbers(2, 4)).dtype == torch.float32
    assert layer(numbers(4)).dtype == torch.float64
    assert layer(numbers(2, 4).double()).dtype == torch.float64


BUILDS = {
    "a batch that is not the context's": lambda x: Inclusion(lambda z: z - x.flatten(0, 1), NonNegative(4)),
    "an F that does not broadcast": lambda x: Inclusion(
        lambda z: torch.stack([z, -x]).sum(0), NonNegative(4)
    ),
    "a game": lambda x: Game.saddle(
        lambda a, b: ((a - x[..., :2]).square() - (b - x[..., 2:]).square()).sum(-1), [NonNegative(2)] * 2
    ),
    "many players": lambda x: Game.vectorized(lambda own, _: (own - x).square(), NonNegative(()), 4),
    "rows": lambda x: Inclusion(lambda z: z - x, Polyhedron([[1, 1, 1, 1]], [9], lower=0)),
}


@pytest.mark.parametrize("name", BUILDS)
def test_each_kind_of_problem_gets_its_batch(name):
    layer, x = EquilibriumLayer(nn.Identity(), lambda _, x: BUILDS[name](x)), numbers(2, 3, 4)
    expected = x.relu().flatten(0, 1) if "context's" in name else x.relu()
    for _ in range(2):
        torch.testing.assert_close(layer(x), expected, atol=1e-4, rtol=0)


def test_an_anchor_without_a_batch_still_selects():
    def build(_, x):
        return Inclusion(lambda z: (z[..., :1] - x) * z.new_tensor([1, 0, 0]), Simplex(3))

    point = EquilibriumLayer(nn.Identity(), build)(torch.tensor([[0.2], [0.6]]), [0, 0.2, 0])
    torch.testing.assert_close(point, torch.tensor([[0.2, 0.5, 0.3], [0.6, 0.3, 0.1]]), atol=1e-3, rtol=0)


def test_products_that_capture_the_model_get_its_dtype():
    def build(m, x):
        payoffs = m.weight + x
        return MatrixGame.from_products(lambda y: y @ payoffs.T, lambda p: p @ payoffs, (4, 4), temperature=1)

    stored = EquilibriumLayer(linear(), lambda m, x: MatrixGame(m.weight + x, temperature=1))
    point = EquilibriumLayer(linear(), build)(numbers(4))
    torch.testing.assert_close(point, stored(numbers(4)), atol=1e-4, rtol=0)


def test_a_mistake_in_the_closure_is_reported_as_itself():
    def layer(F, B):
        return EquilibriumLayer(linear(), lambda m, x: Inclusion(lambda z: F(m(z) - x), B))

    with pytest.raises(ValueError, match=r"returned shape \(8, 3\) for a point of shape \(8, 4\)"):
        layer(lambda force: force[..., :3], NonNegative(4))(numbers(8, 4))
    with pytest.raises(ZeroDivisionError):
        layer(lambda force: 1 / 0, NonNegative(4))(numbers(8, 4))
    with pytest.raises(ValueError, match="does not tell its dimension"):
        layer(lambda force: force, NonNegative())(numbers(8, 4))
