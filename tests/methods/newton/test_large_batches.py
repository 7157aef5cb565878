"""Batches as training has them: the short test of a point, its backward pass, and the cost on a device."""

import warnings

import pytest
import torch

import torchpp
from experiments.benchmarks.launch_counter import count
from experiments.benchmarks.launches_learned import learned_problems
from tests.methods.newton.cases import normal
from torchpp import ConvergenceWarning, EquilibriumLayer, Inclusion
from torchpp.operators import MonotoneConv2d, MonotoneLinear
from torchpp.sets import NonNegative


def test_a_batch_of_learned_problems_takes_few_launches_and_syncs():
    counts = count(learned_problems)
    assert counts.calls <= 4000
    assert counts.syncs <= 60
    assert not counts.loops_at


@pytest.mark.parametrize(
    ("dtype", "softness", "promised"),
    [(torch.float32, 1e-4, 1e-2), (torch.float32, 1e-5, 1e-2), (torch.float64, 1e-8, 1e-4)],
)
def test_a_soft_direction_in_one_element_does_not_hide_its_error(dtype, softness, promised):
    """The start is exact but for that direction, in which its residual is within the tolerance."""
    root, soft = normal(16, 300).to(dtype), normal(16, 300, seed=1).to(dtype)
    soft = soft / soft.norm(dim=-1, keepdim=True) * (torch.arange(16) == 5).unsqueeze(-1)

    def F(z):
        return z - root - (1 - softness) * ((z - root) * soft).sum(-1, keepdim=True) * soft

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        solution = torchpp.solve(Inclusion(F), root + 0.1 * soft, select="any", max_steps=30)
    assert solution.converged.sum() >= 15
    assert ((solution.point - root).norm(dim=-1) <= promised)[solution.converged].all()


def test_a_flat_direction_in_one_element_still_gives_the_nearest():
    root, flat = normal(16, 300), normal(16, 300, seed=1)
    flat = flat / flat.norm(dim=-1, keepdim=True) * (torch.arange(16) == 5).unsqueeze(-1)

    def along(z):
        return (z * flat).sum(-1, keepdim=True) * flat

    problem = Inclusion(lambda z: z - root - along(z - root))
    solution = torchpp.solve(problem, torch.zeros_like(root), start=root + flat)
    assert solution.converged.all()
    torch.testing.assert_close(solution.point, root - along(root), atol=1e-5, rtol=0)


def test_steps_that_are_too_long_are_shortened_before_newtons_take_over(monkeypatch):
    """F is flat around the anchor, and six times steeper around the solution."""
    root, slopes = 3 + normal(32, 512).float().abs(), torch.linspace(0.5, 1, 512)

    def F(z):
        return slopes * (z - root + 5 * ((z - 2).relu() - root + 2))

    monkeypatch.delattr(torchpp.methods.Newton, "_begin")
    solution = torchpp.solve(Inclusion(F), torch.zeros_like(root), select="any")
    assert solution.converged.all()
    torch.testing.assert_close(solution.point, root, atol=1e-4, rtol=0)
    assert solution.operator_calls <= 140


@pytest.mark.parametrize("closure", [False, True])
def test_a_convolutional_layer_has_the_derivatives_of_an_unrolled_loop(closure):
    torch.manual_seed(0)
    operator = MonotoneConv2d(4, 3, modulus=1.0, context_channels=1, dtype=torch.float64)
    images, weights = normal(16, 1, 8, 8).requires_grad_(), normal(16, 4, 8, 8, seed=1)
    inputs = [images, *operator.parameters()]

    def build(operator, x):
        F = (lambda z: operator(z, x)) if closure else operator.given(x)
        return Inclusion(F, NonNegative(), shape=(4, 8, 8))

    def derivatives(z):
        first = torch.autograd.grad((weights * z.square()).sum(), inputs, retain_graph=True)
        (graph,) = torch.autograd.grad((weights * z.square()).sum(), images, create_graph=True)
        return *first, *torch.autograd.grad(graph.square().sum(), inputs)

    z = torch.zeros_like(weights)
    for _ in range(45):
        z = (z - 0.5 * operator(z, images)).relu()
    solution = EquilibriumLayer(operator, build).solve(images)
    assert solution.operator_calls <= (100 if closure else 50)
    for found, expected in zip(derivatives(solution.variables), derivatives(z), strict=True):
        assert (found - expected).norm() <= 1e-6 * expected.norm()


def test_a_start_that_solves_a_few_elements_costs_no_test_of_its_own():
    matrix, offset = torch.eye(200) + normal(200, 200).float() / 60, normal(32, 200, seed=1).float()
    problem = Inclusion(lambda z: z @ matrix + 0.1 * z.tanh() + offset, NonNegative())
    cold = torchpp.solve(problem, 0 * offset, select="any")
    start = cold.point * (torch.arange(32) < 3).unsqueeze(-1)
    assert (
        torchpp.solve(problem, 0 * offset, select="any", start=start).operator_calls
        <= cold.operator_calls + 4
    )


def test_a_layer_follows_its_model_to_another_dtype_and_batch():
    layer = EquilibriumLayer(
        MonotoneLinear(3, context_size=2, modulus=1.0), lambda model, x: Inclusion(model.given(x))
    )
    assert layer(torch.ones(4, 2)).dtype == layer(torch.ones(4, 2)).dtype == torch.float32
    assert layer.double()(torch.ones(4, 2)).dtype == torch.float64
    assert layer(torch.ones(2)).shape == (3,)
