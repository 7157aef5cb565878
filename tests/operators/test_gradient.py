import pytest
import torch
from torch import nn

from torchpp.operators import Gradient

MODES = [torch.enable_grad, torch.no_grad, torch.inference_mode]


@pytest.mark.parametrize("mode", MODES)
def test_gradient_of_log_sum_exp_is_softmax_with_no_graph(mode):
    with mode():
        z = torch.linspace(-2, 3, 24).reshape(2, 3, 4)
        weights = torch.arange(1.0, 5.0)
        gradient = Gradient(lambda x: (weights * x).logsumexp(-1))(z)
        torch.testing.assert_close(gradient, weights * (weights * z).softmax(-1))
    assert not gradient.requires_grad
    assert not z.requires_grad


def test_no_graph_reaches_parameters_under_no_grad():
    layer = nn.Linear(3, 2)
    with torch.no_grad():
        assert not Gradient(lambda x: layer(x).square().sum(-1))(torch.ones(3)).requires_grad
    assert layer.weight.grad is None


def test_two_derivatives_reach_the_point_and_a_captured_tensor():
    def apply(z, weights):
        return Gradient(lambda x: (weights * x).logsumexp(-1))(z)

    inputs = [torch.linspace(0.1, 1, 6).double().reshape(2, 3), torch.tensor([1.0, 2, 3]).double()]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(apply, inputs)
    assert torch.autograd.gradgradcheck(apply, inputs)


def test_captured_tensor_gets_a_gradient_when_the_point_needs_none():
    weight = torch.tensor(2.0, requires_grad=True)
    Gradient(lambda x: weight * x.square().sum(-1))(torch.tensor([1.0, 2.0])).sum().backward()
    assert weight.grad == 6


def test_a_captured_copy_of_the_point_is_held_fixed():
    z = torch.tensor([1.0, 2.0], requires_grad=True)
    assert Gradient(lambda x: (x * z).sum(-1))(z).tolist() == [1, 2]


def test_linear_function_has_a_zero_jacobian():
    z = torch.ones(3, requires_grad=True)
    assert torch.autograd.grad(Gradient(lambda x: x.sum(-1))(z).sum(), z)[0].tolist() == [0, 0, 0]


def test_function_that_works_in_place_leaves_the_point_alone():
    z = torch.tensor([-1.0, 2.0])
    assert Gradient(lambda x: x.relu_().square().sum(-1))(z).tolist() == [0, 4]
    assert z.tolist() == [-1, 2]


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda x: x.square(), r"shape \(2, 3\).*one number for each batch element"),
        (lambda x: x.square().sum(), "not over the batch"),
        (lambda x: 1.0, "returned float"),
        (lambda x: x.float().sum(-1), "torch.float32 for a point of torch.float64"),
        (lambda x: x.detach().sum(-1), "no path"),
    ],
)
def test_bad_function_is_refused_with_its_cause(f, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Gradient(f)(torch.ones(2, 3, dtype=torch.float64))
