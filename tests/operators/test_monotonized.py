import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrize
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchpp
from torchpp.operators import Monotonized
from torchpp.sets import Box

pytestmark = pytest.mark.usefixtures("_not_simulated")


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


class Lambda(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, z):
        return self.function(z)


class UNet(nn.Module):
    """Its context is joined to z, scales a layer, and goes through operations that have no bound."""

    def __init__(self):
        super().__init__()
        self.encode = nn.Sequential(nn.Conv2d(1, 1, 1), nn.GroupNorm(1, 1))
        self.first = nn.Conv2d(3, 3, 3, padding=1, padding_mode="reflect")
        self.block = nn.Sequential(nn.Conv2d(3, 3, 3, padding=1), nn.BatchNorm2d(3).eval(), nn.ReLU(True))
        self.up = nn.ConvTranspose2d(3, 1, 2, stride=2)
        self.last = parametrize.register_parametrization(nn.Conv2d(4, 2, 1), "weight", nn.Softplus())

    def forward(self, z, context):
        top = functional.gelu(self.first(torch.cat([z, self.encode(context).square()], 1)))
        low = functional.avg_pool2d(top, 2) * context.mean((2, 3), keepdim=True).exp()
        out = self.block(low)
        out += low
        return self.last(torch.cat([top, self.up(out)], dim=1))


def unet(**options):
    return Monotonized(UNet().double(), (2, None, None), context_shape=(1, None, None), **options)


def perceptron():
    return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 3)).double()


def least_eigenvalue(function, z):
    jacobian = torch.autograd.functional.jacobian(function, z).reshape(z.numel(), -1)
    return torch.linalg.eigvalsh(jacobian + jacobian.T)[0].item() / 2


@pytest.mark.parametrize("size", [0.0, 0.3, 1.0, 1e3])
def test_monotone_for_any_weights(size):
    operator = unet(modulus=0.2)
    for name, weight in operator.named_parameters():
        weight.data = normal(*weight.shape) * (1.0 if "encode" in name else size)
    z, context = normal(2, 4, 4), normal(1, 4, 4)
    assert least_eigenvalue(operator.given(context), z) >= 0.2
    operator(z, context).square().sum().backward()
    assert all(weight.grad.isfinite().all() for weight in operator.parameters())


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (perceptron, (3,)),
        (lambda: nn.Sequential(nn.Conv2d(1, 2, 3, padding=1), nn.ELU(), nn.Conv2d(2, 1, 1)), (1, 6, 6)),
    ],
)
def test_training_against_monotonicity_comes_close_to_the_modulus_and_stays_above(make, shape):
    operator, z = Monotonized(make().double(), shape, modulus=0.5), 0.1 * normal(32, *shape)
    optimiser = torch.optim.Adam(operator.parameters(), lr=0.1)
    for _ in range(60):
        optimiser.zero_grad()
        (100 * (operator(z) - operator(-z)) * z).mean().backward()
        optimiser.step()
    assert 0.5 <= least_eigenvalue(operator, 0 * z[0]) < 0.6


def test_the_map_is_z_minus_the_network_scaled_only_where_it_must_be():
    layer, z = nn.Linear(3, 3).double(), normal(5, 3)
    operator, direction = Monotonized(layer, 3, modulus=0.5), normal(3, 3)
    for norm in (0.5, 4.0):
        layer.weight.data = norm * direction / torch.linalg.matrix_norm(direction, 2)
        torch.testing.assert_close(operator(z), 1.5 * z - layer(z) / max(1, norm))
        torch.testing.assert_close(operator.lipschitz_bound(z), torch.full_like(z[:, 0], norm))


def test_a_subclass_and_a_late_hook_are_bounded_by_what_they_do():
    class Amplified(nn.Identity):
        def forward(self, z):
            return 5 * z

    operator, z = Monotonized(nn.Sequential(Amplified()), 3), normal(3)
    assert operator.lipschitz_bound(z) == 5
    operator.network[0].register_forward_hook(lambda module, inputs, output: output + inputs[0])
    operator.network.register_forward_pre_hook(lambda module, inputs: 2 * inputs[0])
    assert operator.lipschitz_bound(z) == 12
    assert least_eigenvalue(operator, z) == pytest.approx(0)


def test_each_batch_element_is_as_it_would_be_alone():
    operator, z, context = unet(), normal(2, 1, 2, 4, 4), normal(3, 1, 4, 4) + 3 * normal(3, 1, 1, 1)
    output = operator.given(context)(z)
    assert output.shape == (2, 3, 2, 4, 4)
    assert len(operator.lipschitz_bound(z, context).unique()) == 3
    for index in range(3):
        torch.testing.assert_close(output[1, index], operator(z[1, 0], context[index]))


def test_a_network_that_works_in_place_leaves_the_inputs_alone():
    class InPlace(nn.Module):
        def forward(self, z, context):
            z.relu_()
            context += z
            return context.mul_(0.5) + z.new_ones(1)

    class Doubling(nn.Module):
        def forward(self, z, context):
            return z + context.mul_(2)

    z, context = normal(4, 3), normal(3)
    before = z.clone(), context.clone()
    torch.testing.assert_close(
        Monotonized(InPlace(), 3, context_shape=3)(z, context), z - (z.relu() + context) / 2 - 1
    )
    torch.testing.assert_close(
        Monotonized(Doubling(), 3, context_shape=3)(z, context), -2 * context.expand(4, 3)
    )
    assert all(map(torch.equal, (z, context), before))


def as_function_of_weights(operator):
    names, weights = zip(*operator.named_parameters(), strict=True)

    def call(z, context, *weights):
        return torch.func.functional_call(operator, dict(zip(names, weights, strict=True)), (z, context))

    return call, (normal(2, 2, 4, 4).requires_grad_(), normal(2, 1, 4, 4).requires_grad_(), *weights)


def test_two_derivatives_reach_the_point_the_context_and_the_weights_through_the_bound():
    operator = unet()
    call, inputs = as_function_of_weights(operator)
    assert (operator.lipschitz_bound(*inputs[:2]) > 1).all()
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


@pytest.mark.parametrize("spread", [0.003, 1.0])
def test_two_derivatives_of_a_dense_bound_hold_where_singular_values_nearly_tie(spread):
    operator, z = Monotonized(perceptron(), 3), normal(3)

    def bound(first, second):
        weights = {"network.0.weight": first, "network.2.weight": second}
        return torch.func.functional_call(operator, weights, z)

    near = 2 * torch.eye(8, 3, dtype=torch.float64)
    weights = [(each + spread * normal(*each.shape)).requires_grad_() for each in (near, near.T)]
    assert torch.autograd.gradcheck(bound, weights, fast_mode=True)
    assert torch.autograd.gradgradcheck(bound, weights, fast_mode=True)


@pytest.mark.parametrize("size", [0.0, 1e-25])
def test_a_last_layer_that_starts_at_zero_gets_the_gradient_of_the_plain_network(size):
    network, z = perceptron().float(), torch.randn(5, 3)
    network[2].weight.data *= size
    weights = list(network.parameters())
    found = torch.autograd.grad(Monotonized(network, 3)(z).sum(), weights)
    torch.testing.assert_close(found, torch.autograd.grad(-network(z).sum(), weights))


@pytest.mark.cpu
def test_transforms_and_activation_checkpointing_give_the_same_gradients():
    call, inputs = as_function_of_weights(unet())
    saved = torch.autograd.grad(checkpoint(call, *inputs, use_reentrant=False).sum(), inputs)
    expected = torch.autograd.grad(call(*inputs).sum(), inputs)
    torch.testing.assert_close(saved, expected)
    torch.testing.assert_close(torch.func.grad(lambda each: call(*each).sum())(inputs), expected)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_every_change_between_calls_is_seen(mode):
    operator, z, context = unet(), normal(2, 4, 4), normal(1, 4, 4)
    network = operator.network
    for tensor in (
        network.first.weight,
        network.block[1].running_var,
        network.last.parametrizations.weight.original,
    ):
        with mode():
            before = operator.lipschitz_bound(z, context)
        tensor.data.mul_(2)
        with mode():
            after = operator.lipschitz_bound(z, context)
        assert before != after == copy.deepcopy(operator).lipschitz_bound(z, context)
    operator(z, context).sum().backward()
    operator.train()
    with pytest.raises(ValueError, match=r"network.block.1 \(BatchNorm2d\): batch_norm uses the batch's"):
        operator(z, context)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.largest = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.names.append(func.__name__)
        self.largest = max(self.largest, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@pytest.mark.cpu
def test_the_bound_is_computed_once_for_unchanged_weights_and_memory_is_linear():
    operator, z, context = unet(), normal(2, 64, 64).requires_grad_(), normal(1, 64, 64)
    with Operations() as first:
        operator(z, context)
    with Operations() as second:
        torch.autograd.grad(operator(z, context).sum(), z)
    assert [any("fft" in name for name in seen.names) for seen in (first, second)] == [True, False]
    assert first.largest <= 2 * z.numel()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_solve_finds_the_fixed_point_of_a_contraction_with_its_gradient(dtype):
    network = perceptron().to(dtype)
    network[2].weight.data *= 0.5
    operator = Monotonized(network, 3)
    point = torchpp.solve(torchpp.Inclusion(operator, Box(-1, 1))).point
    iterate = torch.zeros(3, dtype=dtype)
    for _ in range(60):
        iterate = network(iterate).clamp(-1, 1)
    found, expected = (torch.autograd.grad(x.sum(), network[0].weight)[0] for x in (point, iterate))
    torch.testing.assert_close((point, found), (iterate, expected), atol=1e-4, rtol=0)


@pytest.mark.cpu
def test_state_is_the_networks_and_device_is_kept():
    operator, z = Monotonized(perceptron(), 3), normal(3)
    assert list(operator.state_dict()) == [f"network.{key}" for key in operator.network.state_dict()]
    assert torch.equal(operator(z), pickle.loads(pickle.dumps(operator))(z))
    assert unet().to("meta")(normal(5, 2, 4, 4).to("meta"), normal(1, 4, 4).to("meta")).is_meta


@pytest.mark.cpu
def test_autocast_does_not_round_the_bound():
    operator, z = Monotonized(perceptron().float(), 3), torch.zeros(3)
    with torch.autocast("cpu"):
        bound = operator.lipschitz_bound(z)
    assert bound == copy.deepcopy(operator).lipschitz_bound(z)


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx, z):
        return z.clamp(0, 1)


def write_to_a_view(z):
    z[:, :1].mul_(100)
    return z


def assign(z):
    output = torch.zeros_like(z)
    output[:] = z
    return output


@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        (nn.LayerNorm(4), r"network.1 \(LayerNorm\): layer_norm has the Lipschitz constant 1/√eps"),
        (nn.RMSNorm(4), "1/√eps"),
        (nn.BatchNorm1d(4), "uses the batch's statistics"),
        (nn.BatchNorm1d(4, track_running_stats=False).eval(), "uses the batch's statistics"),
        (nn.Dropout(), "is random in training mode"),
        (nn.Threshold(0.5, 0), "threshold has no known"),
        (nn.Softplus(threshold=1), "jumps"),
        (nn.CELU(-1), "exponentially"),
        (nn.GLU(), "glu has no known"),
        (nn.TransformerEncoderLayer(4, 1, 4), r"network.1.self_attn \(MultiheadAttention\)"),
        (nn.Conv1d(4, 4, 1), "would take the batch for channels"),
        (lambda z: functional.interpolate(z[:, None, None], scale_factor=1, mode="bicubic"), "'bicubic'"),
        (lambda z: z * z.sigmoid(), "two tensors that both depend on z"),
        (lambda z: functional.linear(z, z), "first argument alone"),
        (lambda z: torch.ones_like(z) / z, "division by"),
        (lambda z: z**2, "a power"),
        (torch.exp, r"network.1 \(Lambda\): exp has no known"),
        (lambda z: z + torch.randn_like(z), "randn_like"),
        (lambda z: z if z.sum(1)[:, None] else -z, "a branch on z"),
        (lambda z: z * (z > 0), "a comparison"),
        (lambda z: z + 9 * z.detach(), "detach"),
        (lambda z: z + 9 * z.data, "attribute data"),
        (lambda z: z + z.new_tensor(z), "new_tensor"),
        (lambda z: torch.from_numpy(np.asarray(z)), "NumPy"),
        (lambda z: z.to(torch.int64).to(z), "not continuous"),
        (lambda z: z.view(torch.float16), "bits"),
        (lambda z: z[:, [0, 0, 0, 0]], "only for slices"),
        (lambda z: torch.zeros_like(z).add_(z), "writes into"),
        (lambda z: torch.add(z, z, out=torch.zeros_like(z)), "add has no known"),
        (assign, "setitem"),
        (write_to_a_view, "after a write in place"),
        (StraightThrough.apply, "custom autograd function"),
        (lambda z: z - z.mean(0), "the batch"),
        (lambda z: z - z.mean(), "the batch"),
        (lambda z: z + z.sum(1), "the batch"),
        (lambda z: z.transpose(0, 1), "the batch"),
        (lambda z: z.permute(1, 0), "the batch"),
        (lambda z: z.roll(1), "the batch"),
        (lambda z: z.softmax(-2), "the batch"),
        (lambda z: z[0].expand(4, 4), "the batch"),
        (lambda z: z.reshape(2, 8).reshape(4, 4), "the batch"),
        (lambda z: functional.pad(z, (0, 0, 1, -1)), "the batch"),
    ],
)
def test_what_has_no_bound_is_refused_by_name(layer, cause):
    network = nn.Sequential(nn.Linear(4, 4), layer if isinstance(layer, nn.Module) else Lambda(layer))
    with pytest.raises(ValueError, match=cause):
        Monotonized(network, 4)(torch.randn(4, 4))


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
def test_torchscript_cannot_pass_for_a_constant():
    with pytest.raises(ValueError, match=r"cannot bound network \(RecursiveScriptModule\)"):
        Monotonized(torch.jit.script(nn.Linear(4, 4)), 4)(torch.randn(4))


@pytest.mark.parametrize(
    ("make_bad", "cause"),
    [
        (lambda: Monotonized(torch.tanh, 3), "network must be an nn.Module"),
        (lambda: Monotonized(nn.Tanh(), (3, 0)), "shape: each size must be a positive integer"),
        (lambda: Monotonized(nn.Tanh(), None), "shape must"),
        (lambda: Monotonized(nn.Tanh(), ()), "at least one dimension"),
        (lambda: Monotonized(nn.Tanh(), 3, modulus=-1), "modulus must be"),
        (lambda: Monotonized(nn.Tanh(), 3)(normal(2, 4)), r"z must have shape \(..., 3\), not \(2, 4\)"),
        (lambda: Monotonized(nn.Tanh(), 3).given(normal(2)), "Build it with context_shape"),
        (lambda: Monotonized(nn.Tanh(), 3, context_shape=2)(normal(3), normal(2)), r"network\(z, context\)"),
        (lambda: Monotonized(nn.Linear(3, 1), 3)(torch.ones(3)), "must keep its input's shape"),
        (lambda: Monotonized(Lambda(lambda z: (z, z)), 3)(normal(3)), "must return a tensor, not tuple"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make_bad, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make_bad()
