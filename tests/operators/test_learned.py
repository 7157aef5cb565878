import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpp
from torchpp.operators import ConvexGradient, MonotoneLinear, MonotoneNetwork
from torchpp.sets import Box

kinds = pytest.mark.parametrize("kind", [MonotoneLinear, ConvexGradient, MonotoneNetwork])


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def make(kind, dimension=3, hidden=(6, 5), **options):
    widths = () if kind is MonotoneLinear else (hidden,)
    return kind(dimension, *widths, **{"dtype": torch.float64, **options})


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def jacobians(operator, z, context=None):
    return torch.autograd.functional.jacobian(lambda x: operator(x, context).sum(0), z).transpose(0, 1)


def assert_monotone(operator, spread):
    x, y = spread * normal(2, 64, operator.dimension)
    context = normal(64, operator.context_size) if operator.context_size else None
    at_x, at_y = operator(x, context), operator(y, context)
    excess = ((at_x - at_y - operator.modulus * (x - y)) * (x - y)).sum(-1)
    assert (excess >= -1e-12 * (at_x.norm(dim=-1) + at_y.norm(dim=-1)) * (x - y).norm(dim=-1)).all()
    jacobian = jacobians(operator, x, context)
    least = torch.linalg.eigvalsh(jacobian + jacobian.mT)[:, 0] / 2
    assert (least >= operator.modulus - 1e-12 * (1 + jacobian.norm(dim=(1, 2)))).all()


@kinds
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10_000),
    dimension=st.integers(1, 5),
    hidden=st.lists(st.integers(1, 7), min_size=1, max_size=3),
    context_size=st.integers(0, 2),
    modulus=st.sampled_from([0.0, 0.3]),
    size=st.sampled_from([0.0, 1e-3, 1.0, 30.0, 1e4]),
    quadratic=st.booleans(),
)
def test_monotone_for_any_weights(kind, seed, dimension, hidden, context_size, modulus, size, quadratic):
    torch.manual_seed(seed)
    operator = make(kind, dimension, hidden, context_size=context_size, modulus=modulus)
    with torch.no_grad():
        for name, weight in operator.named_parameters():
            # Large biases would saturate every activation, and the quadratic part could cover for a fault.
            weight.copy_(normal(*weight.shape) * (1.0 if name.startswith("biases") else size))
        operator.factor.mul_(quadratic)
    for spread in (1 / max(size, 1e-3), 1.0):
        assert_monotone(operator, spread)


@kinds
def test_monotone_after_training_towards_a_decreasing_map(kind):
    operator = make(kind, context_size=2)
    optimiser = torch.optim.Adam(operator.parameters(), lr=0.05)
    z, context = normal(64, 3), normal(64, 2)
    losses = []
    for _ in range(150):
        loss = (operator(z, context) + 3 * z.tanh() - context[:, :1]).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.8 * losses[0]
    assert_monotone(operator, 1.0)


def test_convex_gradient_is_the_gradient_of_its_potential():
    operator = make(ConvexGradient, hidden=(4, 6, 5), context_size=2, modulus=0.2)
    z, context = normal(7, 3).requires_grad_(), normal(7, 2)
    (expected,) = torch.autograd.grad(operator.potential(z, context).sum(), z)
    torch.testing.assert_close(operator(z, context), expected, atol=1e-13, rtol=1e-13)


def test_rotation_of_the_network_varies_from_point_to_point():
    jacobian = jacobians(make(MonotoneNetwork), normal(16, 3))
    assert (jacobian - jacobian.mT).std(0).max() > 0.01


@kinds
def test_two_derivatives_reach_the_point_and_the_context(kind):
    operator = make(kind, context_size=2)
    inputs = normal(2, 3).requires_grad_(), normal(2, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda z, context: operator.given(context)(z), inputs)
    assert torch.autograd.gradgradcheck(lambda z, context: operator.given(context)(z), inputs)


@kinds
def test_every_weight_gets_a_gradient_through_a_bound_context(kind):
    operator = make(kind, context_size=2)
    operator.given(normal(4, 2))(normal(4, 3)).square().sum().backward()
    assert all(weight.grad.abs().max() > 0 for weight in operator.parameters())


@kinds
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_batch_of_contexts_is_a_batch_of_problems(kind, dtype):
    operator, contexts = make(kind, context_size=2, modulus=0.1, dtype=dtype), 3 * normal(2, 3, 2)
    point = torchpp.solve(torchpp.Inclusion(operator.given(contexts), Box(-1, 1)), select="any").point
    assert (point.shape, point.dtype) == ((2, 3, 3), dtype)
    residual = point - (point - operator(point, contexts)).clamp(-1, 1)
    assert residual.abs().max() < (1e-3 if dtype == torch.float32 else 1e-6)


def test_contexts_from_inference_mode_cost_no_more_calls():
    operator, calls = make(MonotoneNetwork, context_size=2), []
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            calls.append(torchpp.solve(torchpp.Inclusion(operator.given(torch.ones(2)))).operator_calls)
    assert calls[0] == calls[1]


@kinds
def test_copies_and_saved_weights_give_the_same_map(kind):
    operator, other, z = make(kind), make(kind), normal(3)
    assert not torch.equal(other(z), operator(z))
    other.load_state_dict(operator.state_dict())
    with torch.inference_mode():
        assert torch.equal(other(z), copy.deepcopy(operator)(z))


@pytest.mark.cpu
@kinds
def test_device_is_kept(kind):
    operator = make(kind, context_size=2, device="meta")
    assert operator.given(torch.empty(4, 2, device="meta"))(torch.empty(3, device="meta")).shape == (4, 3)


@pytest.mark.parametrize(
    ("make_bad", "cause"),
    [
        (lambda: MonotoneLinear(0), "dimension must be a positive integer"),
        (lambda: MonotoneLinear(2, modulus=-1), "modulus must be"),
        (lambda: MonotoneLinear(2, context_size=-1), "context_size must be"),
        (lambda: ConvexGradient(2, 64), "hidden must list"),
        (lambda: MonotoneNetwork(2, (4, 0)), "each width"),
        (lambda: MonotoneLinear(2)(torch.ones(2), torch.ones(1)), "takes no context"),
        (lambda: MonotoneLinear(2, context_size=3).given(torch.ones(2)), r"\(..., 3\), not \(2,\)"),
        (lambda: torchpp.solve(torchpp.Inclusion(MonotoneLinear(2, context_size=1))), r"given\(context\)"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make_bad, cause):
    with pytest.raises(ValueError, match=cause):
        make_bad()
