import math

import pytest
import torch
from torch.testing import assert_close

from torchpp.terms import Entropy


@pytest.mark.parametrize("step", [1e-12, 1e-5, 1e-2, 1.0, 1e4, 1e12])
def test_solves_its_equation_at_any_step(step):
    noise = torch.randn(500, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    z = torch.stack((0 * noise, 1e-3 * noise, noise, 1e6 * noise, torch.eye(500)[0]))
    x = Entropy(500).resolvent(z, step)
    assert_close(x.sum(-1), torch.ones(5).double(), atol=1e-14, rtol=0)
    # The multiplier of Σx = 1, as each coordinate tells it. One that underflowed gives a bound.
    theta = z - x - step * x.clamp(min=1e-280).log()
    error = theta - theta.gather(-1, x.argmax(-1, keepdim=True))
    error = error.abs().where(x > 1e-280, error)
    assert (error.amax(-1) < 1e-13 * (1 + step + z.abs().amax(-1))).all()


def test_a_masked_entry_gets_no_weight_and_no_gradient():
    z = torch.tensor([0.5, -math.inf, 0.2], dtype=torch.float64, requires_grad=True)
    step = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    x, expected = Entropy(3).resolvent(z, step), Entropy(2).resolvent(z[::2], step)
    assert x[1] == 0
    assert_close(x[::2], expected)
    assert_close(torch.autograd.grad(x[0], (z, step)), torch.autograd.grad(expected[0], (z, step)))


def test_a_long_step_gives_the_softmax_and_its_gradient():
    payoffs = torch.tensor([0.4, 0.4], dtype=torch.float64, requires_grad=True)
    x = Entropy(2, 0.01).resolvent(1e10 * payoffs, 1e10)
    assert_close(torch.autograd.grad(x[0], payoffs)[0], torch.tensor([25.0, -25.0]).double())
