import copy
import io

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import torchpp
from torchpp.operators import MonotoneConv2d
from torchpp.sets import NonNegative


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def make(channels=2, kernel_size=3, modulus=0.0, **options):
    return MonotoneConv2d(channels, kernel_size, modulus, **{"dtype": torch.float64, **options})


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def matrix_of(affine, *shape):
    units = torch.eye(torch.Size(shape).numel(), dtype=torch.float64).reshape(-1, *shape)
    return (affine(units) - affine(0 * units)).flatten(1).T.detach()


def least_eigenvalue(matrix):
    return torch.linalg.eigvalsh(matrix + matrix.T)[0].item() / 2


@pytest.mark.parametrize("kernel_size", [1, 3, 5, (1, 3), (5, 3)])
@pytest.mark.parametrize("image", [(1, 1), (2, 7), (6, 5)])
def test_the_matrix_is_a_square_plus_a_skew_part_plus_the_modulus(kernel_size, image):
    operator = make(3, kernel_size, 0.3)
    with torch.no_grad():
        for weight in operator.parameters():
            weight.copy_(5 * normal(*weight.shape))
    L_transposed = matrix_of(lambda z: nn.functional.conv_transpose2d(z, operator.factor), 3, *image)
    S = matrix_of(lambda z: nn.functional.conv2d(z, operator.skew, padding="same"), 3, *image)
    matrix = matrix_of(operator, 3, *image)
    identity = torch.eye(len(S), dtype=torch.float64)
    torch.testing.assert_close(matrix, L_transposed.T @ L_transposed + S - S.T + 0.3 * identity)
    assert least_eigenvalue(matrix) >= 0.3


def fitted(target, modulus):
    operator, z = make(1, 3, modulus), normal(16, 1, 6, 6)
    optimiser = torch.optim.LBFGS(operator.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := (operator(z) - target(z)).square().mean()).backward()
        return value

    optimiser.step(loss)
    return matrix_of(operator, 1, 6, 6)


def test_training_towards_a_decreasing_map_stops_at_the_modulus():
    assert 0.2 - 1e-12 <= least_eigenvalue(fitted(lambda z: -z, 0.2)) < 0.201


def test_advection_with_diffusion_can_be_learned():
    stencil = torch.tensor([[[[0, -1, 0], [-3, 4, 1], [0, -1, 0]]]], dtype=torch.float64)

    def target(z):
        return nn.functional.conv2d(z, stencil, padding=1)

    torch.testing.assert_close(fitted(target, 0.0), matrix_of(target, 1, 6, 6), atol=0.02, rtol=0)


@pytest.mark.parametrize("size", [(4, 5), (1, 1)])
def test_batches_broadcast_and_a_context_only_shifts(size):
    operator, z, context = make(context_channels=3), normal(2, 1, 2, 4, 5), normal(3, 3, *size)
    output = operator.given(context)(z)
    assert output.shape == (2, 3, 2, 4, 5)
    torch.testing.assert_close(output[1, 2], operator(z[1, 0], context[2]))
    shift = output - operator(z, 0 * context)
    torch.testing.assert_close(shift[0], shift[1])
    assert shift.abs().min() > 0
    assert operator(z[:0], context).shape == (0, 3, 2, 4, 5)


def test_two_derivatives_reach_the_point_the_context_and_the_weights():
    operator = make(1, context_channels=1)
    names, weights = zip(*operator.named_parameters(), strict=True)

    def call(z, context, *weights):
        return torch.func.functional_call(operator, dict(zip(names, weights, strict=True)), (z, context))

    inputs = normal(2, 1, 2, 3).requires_grad_(), normal(2, 1, 2, 3).requires_grad_(), *weights
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
def test_forward_mode_and_transforms_see_the_weights():
    operator, z, direction = make(), normal(2, 3, 3), normal(2, 6, 2, 2)
    factor = operator.factor.detach()

    def call(factor):
        return torch.func.functional_call(operator, {"factor": factor}, z)

    ends = torch.func.vmap(call)(torch.stack([factor + direction, factor - direction]))
    call(factor)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(call(forward_ad.make_dual(factor, direction))).tangent
    torch.testing.assert_close(tangent, (ends[0] - ends[1]) / 2)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_every_change_between_calls_is_seen(mode):
    operator, z, context = make(context_channels=1), normal(2, 4, 4), normal(1, 4, 4)
    for tensor in (*operator.parameters(), context):
        with mode():
            before = operator(z, context)
        tensor.data.mul_(2)
        with mode():
            assert not torch.equal(operator(z, context), before)
            assert torch.equal(operator(z, context), copy.deepcopy(operator)(z, context))
    operator.modulus = 1.0
    assert torch.equal(operator(z, context), copy.deepcopy(operator)(z, context))
    operator(z.requires_grad_(), context).sum().backward()
    assert all(weight.grad is not None for weight in operator.parameters())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_batch_of_images_is_a_batch_of_problems(dtype):
    operator, contexts = make(2, 3, 0.1, context_channels=1, dtype=dtype), normal(3, 1, 4, 4).to(dtype)
    F = operator.given(contexts)
    problem = torchpp.Inclusion(lambda z: F(z.unflatten(-1, (2, 4, 4))).flatten(-3), NonNegative())
    z = torchpp.solve(problem, torch.zeros(3, 32, dtype=dtype), select="any").point.reshape(3, 2, 4, 4)
    assert z.dtype == dtype
    assert z.minimum(operator(z, contexts)).abs().max() < (1e-3 if dtype == torch.float32 else 1e-6)


@pytest.mark.cpu
def test_saved_modules_hold_only_the_weights():
    operator, z, file = make(context_channels=1), normal(8, 2, 32, 32), io.BytesIO()
    assert list(operator.state_dict()) == ["factor", "skew", "bias", "context_weight"]
    expected = operator(z, z[:, :1])
    torch.save(operator, file)
    assert file.tell() < 10_000
    file.seek(0)
    assert torch.equal(torch.load(file, weights_only=False)(z, z[:, :1]), expected)


@pytest.mark.cpu
def test_device_is_kept():
    F = make(context_channels=1, device="meta").given(torch.empty(4, 1, 5, 5, device="meta"))
    assert F(torch.empty(2, 5, 5, device="meta")).shape == (4, 2, 5, 5)


@pytest.mark.parametrize(
    ("make_bad", "cause"),
    [
        (lambda: make(0), "channels must be a positive integer"),
        (lambda: make(2, 4), "kernel_size must be odd"),
        (lambda: make(2, (3, 3, 3)), "kernel_size must be odd"),
        (lambda: make(2, 3, -1), "modulus must be"),
        (lambda: make(context_channels=-1), "context_channels must be"),
        (lambda: make()(normal(4, 32)), r"\(..., 2, any, any\), not \(4, 32\). To solve, pass shape="),
        (lambda: make().given(normal(1, 4, 4)), "takes no context. Build it with context_channels"),
        (lambda: make(context_channels=1)(normal(2, 4, 4)), r"given\(context\)"),
        (lambda: make(context_channels=1).given(normal(3, 4, 4)), r"\(..., 1, any, any\), not \(3, 4, 4\)"),
        (lambda: make(context_channels=1)(normal(2, 4, 4), normal(1, 1, 4)), "height and width"),
        (lambda: make(context_channels=1)(normal(3, 2, 4, 4), normal(2, 1, 4, 4)), "do not broadcast"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make_bad, cause):
    with pytest.raises(ValueError, match=cause):
        make_bad()
