"""What learned maps derive from their weights is reused within a solve, and never when it is stale."""

import pytest
import torch

import torchpp
from torchpp import Inclusion
from torchpp.operators import MonotoneConv2d, MonotoneLinear, MonotoneNetwork


@pytest.mark.parametrize("kind", [MonotoneLinear, MonotoneNetwork])
def test_a_write_to_the_weights_between_solves_is_seen(kind):
    operator = kind(5, modulus=1.0, dtype=torch.float64)
    problem = Inclusion(operator)
    torchpp.solve(problem)
    for weight in operator.parameters():
        weight.data.add_(0.1)
    assert operator(torchpp.solve(problem).point).abs().max() < 1e-6


def test_a_context_that_is_rewritten_in_each_call_is_followed():
    operator = MonotoneLinear(3, context_size=3, modulus=5.0, dtype=torch.float64).requires_grad_(False)
    context = torch.zeros(3, dtype=torch.float64)

    def F(z):
        return operator(z, context.copy_(z.detach().tanh()))

    solution = torchpp.solve(Inclusion(F), torch.ones(3, dtype=torch.float64), select="any")
    assert operator(solution.point, solution.point.tanh()).abs().max() < 1e-6


def test_a_convolution_without_its_shape_is_still_found_to_mix_the_batch():
    operator = MonotoneConv2d(2, 3, modulus=1.0).requires_grad_(False)
    with pytest.warns(torchpp.ConvergenceWarning, match="mixes what it was told is a batch"):
        torchpp.solve(Inclusion(operator), torch.zeros(1, 2, 4, 4), max_steps=1)
