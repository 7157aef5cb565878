"""Each operation's bound, against the singular values of dense Jacobians."""

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from torchpp.operators._lipschitz.bounded import Bounded, ForwardPass
from torchpp.operators._lipschitz.norms import matrix_norm
from torchpp.operators._lipschitz.traced import Traced, read
from torchpp.operators._weight_cache import WeightCache

pytestmark = pytest.mark.usefixtures("_not_simulated")


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


@torch.no_grad()
def bound_of(function, z):
    result = read(function(Traced(Bounded(z, 1.0), ForwardPass(WeightCache()))))
    torch.testing.assert_close(result.value, function(z.clone()))
    return float(result.bound)


def norm_at(function, z):
    """Of the Jacobian at the one point of the batch z, whose rows come from a batch of copies."""
    rows = function(z.clone())[0].numel()
    copies = z.expand(rows, *z.shape[1:]).clone().requires_grad_()
    (jacobian,) = torch.autograd.grad(function(copies.clone()).reshape(rows, rows).trace(), copies)
    return torch.linalg.matrix_norm(jacobian.flatten(1), 2).item()


def assert_bounded(function, z, slack):
    norm = norm_at(function, z)
    assert norm * (1 - 1e-12) <= bound_of(function, z) <= slack * norm


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_a_matrix_is_bounded_to_one_percent_at_any_scale(dtype, size):
    for matrix in (
        normal(40, 70),
        normal(70, 1),
        torch.eye(100, dtype=torch.float64),
        normal(9, 1) * normal(9),
    ):
        ratio = (
            matrix_norm((size * matrix).to(dtype))[0].double() / size / torch.linalg.matrix_norm(matrix, 2)
        )
        assert 1 - 4 * torch.finfo(dtype).eps <= ratio <= 1.01


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    kernel_size=st.integers(1, 6),
    stride=st.integers(1, 4),
    dilation=st.integers(1, 4),
    groups=st.integers(1, 2),
    transposed=st.booleans(),
)
def test_a_convolution_of_a_long_signal_is_bounded_closely(kernel_size, stride, dilation, groups, transposed):
    kind = nn.ConvTranspose1d if transposed else nn.Conv1d
    options = {"dilation": dilation, "groups": groups, "dtype": torch.float64}
    layer = kind(2, 2 * groups, kernel_size, stride, kernel_size // 2, **options)
    assert_bounded(layer, normal(1, 2, 16 * dilation + 16 * (1 if transposed else stride)), 1.15)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    kernel_size=st.tuples(st.integers(1, 4), st.integers(1, 4)),
    stride=st.tuples(st.integers(1, 3), st.integers(1, 3)),
    dilation=st.integers(1, 2),
    padding=st.integers(0, 3),
    padding_mode=st.sampled_from(["zeros", "circular", "reflect", "replicate"]),
    size=st.integers(4, 7),
    positive=st.booleans(),
)
def test_every_convolution_of_images_is_bounded(size, positive, **options):
    assume(size + 2 * options["padding"] > options["dilation"] * (max(options["kernel_size"]) - 1))
    layer = nn.Conv2d(2, 1, **options, dtype=torch.float64)
    if positive:
        layer.weight.data.abs_()
    assert_bounded(layer, normal(1, 2, size, 6 + size % 2), torch.inf)


def test_a_peak_between_the_sampled_frequencies_is_covered():
    layer = nn.Conv1d(2, 2, 3, padding=1, dtype=torch.float64)
    for frequency in torch.linspace(0, 0.4, 9).tolist():
        angles = frequency * torch.tensor([-1.0, 0, 1])
        rotations = torch.stack([angles.cos(), -angles.sin(), angles.sin(), angles.cos()])
        layer.weight.data = (rotations * torch.tensor([1.0, 0, 1])).reshape(2, 2, 3).double()
        assert_bounded(layer, normal(1, 2, 48), 1.03)


def with_statistics(norm):
    norm.running_var.copy_(torch.tensor([0.01, 4.0, 1.0]))
    return norm.eval()


def weak_first_channel(layer, dim=0):
    layer.weight.data.select(dim, 0).mul_(0.05)
    return layer


class Joined(nn.Module):
    """Most of the layer's weight is on a constant."""

    def __init__(self, layer, dim):
        super().__init__()
        self.layer, self.dim = layer, dim
        layer.weight.data[:, 0] *= 100

    def forward(self, z):
        return self.layer(torch.cat([torch.ones_like(z.mean(self.dim, True)), z], self.dim))


@pytest.mark.parametrize(
    ("make", "shape", "slack"),
    [
        (lambda: nn.Conv2d(2, 2, 3, padding="same"), (2, 12, 12), 1.1),
        (lambda: nn.Conv2d(2, 2, 3, padding=1, padding_mode="circular"), (2, 12, 12), 1.06),
        (lambda: nn.Conv2d(3, 3, 1), (3, 2, 2), 1.002),
        (lambda: nn.Conv2d(2, 3, 2, stride=2), (2, 4, 4), 1.002),
        (lambda: nn.Conv3d(1, 1, (2, 3, 2), stride=(1, 2, 1), padding=1), (1, 5, 8, 5), 1.15),
        (lambda: nn.ConvTranspose2d(2, 1, 3, 2, 1, output_padding=1), (2, 7, 7), 1.1),
        (lambda: nn.Linear(4, 6), (3, 4), 1.002),
        (lambda: with_statistics(nn.BatchNorm1d(3)), (3, 2), 1.001),
        (lambda: with_statistics(nn.InstanceNorm1d(3, track_running_stats=True)), (3, 2), 1.001),
        (
            lambda: nn.Sequential(weak_first_channel(nn.Linear(4, 3)), with_statistics(nn.BatchNorm1d(3))),
            (4,),
            1.002,
        ),
        (
            lambda: nn.Sequential(weak_first_channel(nn.Conv1d(2, 3, 3)), with_statistics(nn.BatchNorm1d(3))),
            (2, 30),
            1.04,
        ),
        (
            lambda: nn.Sequential(
                weak_first_channel(nn.ConvTranspose1d(2, 3, 3), 1), with_statistics(nn.BatchNorm1d(3))
            ),
            (2, 30),
            1.04,
        ),
        (lambda: nn.Sequential(nn.Linear(4, 3), with_statistics(nn.BatchNorm1d(3))), (3, 4), 1.002),
        (lambda: Joined(nn.Linear(5, 3), -1), (4,), 1.002),
        (lambda: Joined(nn.Conv1d(3, 2, 3, padding=1, padding_mode="circular"), 1), (2, 30), 1.04),
        (lambda: nn.LayerNorm(4, eps=0.25), (3, 4), 1.001),
        (lambda: nn.RMSNorm(4, eps=4.0), (4,), 1.001),
        (lambda: nn.GroupNorm(2, 4, eps=0.01), (4, 3), 1.001),
        (lambda: nn.InstanceNorm1d(2, eps=0.5, affine=True), (2, 3), 1.001),
        (lambda: nn.Softmax(-1), (2,), 1.001),
    ],
)
def test_layers_are_bounded_closely(make, shape, slack):
    layer = make().double()
    if isinstance(layer, nn.LayerNorm | nn.RMSNorm | nn.GroupNorm | nn.modules.batchnorm._NormBase):
        nn.init.constant_(layer.weight, -3.0) if layer.weight is not None else None
    assert_bounded(layer, 0 * normal(1, *shape), slack)


@pytest.mark.parametrize(
    "activation",
    [
        *(nn.ReLU(), nn.ReLU(inplace=True), nn.ReLU6(), nn.LeakyReLU(), nn.LeakyReLU(-3), nn.PReLU(init=-2)),
        *(nn.ELU(), nn.ELU(2.0), nn.CELU(3.0), nn.SELU(), nn.GELU(), nn.GELU("tanh"), nn.SiLU(), nn.Mish()),
        *(nn.Tanh(), nn.Sigmoid(), nn.LogSigmoid(), nn.Softplus(3), nn.Softsign(), nn.Softshrink()),
        *(
            nn.Tanhshrink(),
            nn.Hardtanh(),
            nn.Hardsigmoid(),
            nn.Hardswish(),
            nn.Dropout().eval(),
            nn.Dropout(0),
        ),
        *(torch.sin, torch.cos, abs, torch.relu_, functional.leaky_relu_, lambda z: z.clamp(-1, max=2)),
    ],
)
def test_an_activation_is_bounded_by_its_steepest_chord(activation):
    activation = activation.double() if isinstance(activation, nn.Module) else activation
    z = torch.linspace(-10, 10, 20_001, dtype=torch.float64)[None]
    steepest = (activation(z.clone()).diff() / z.diff()).abs().max().item()
    assert steepest * (1 - 1e-9) <= bound_of(activation, z) <= 1.002 * steepest


def test_softplus_does_not_jump_at_its_threshold():
    z = 20 + torch.tensor([[-1e-12, 1e-12]], dtype=torch.float64)
    output = read(nn.Softplus()(Traced(Bounded(z, 1.0), ForwardPass(WeightCache())))).value
    assert output.diff().abs() <= 1.01 * z.diff()


def add_to_a_constant(z):
    total = torch.ones_like(z)
    total += z
    total *= 2
    return total


@pytest.mark.parametrize(
    ("function", "slack"),
    [
        (nn.AvgPool2d(2), 1),
        (nn.AvgPool2d(3, 1, 1, count_include_pad=False), 1.15),
        (nn.AvgPool2d(3, 2, ceil_mode=True, divisor_override=1), 1.5),
        (nn.AdaptiveAvgPool2d((4, None)), 1.2),
        (nn.MaxPool2d(2), 1),
        (nn.MaxPool2d(3, 1, 1), 1),
        (nn.MaxPool2d(3, 2, 1), 1),
        (nn.MaxPool2d(2, 2, 1, dilation=2), 1),
        (nn.AdaptiveMaxPool2d(1), 1),
        (nn.AdaptiveMaxPool2d(5), 1),
        (nn.AdaptiveMaxPool2d((6, 11)), 1),
        (nn.Upsample(scale_factor=2), 1),
        (nn.Upsample((7, 9), mode="bilinear", align_corners=True), 1.1),
        (nn.ReflectionPad2d(2), 1),
        (nn.ReplicationPad2d((0, 3, 1, 1)), 1),
        (nn.ConstantPad2d(1, 5.0), 1),
        (nn.Sequential(nn.PixelUnshuffle(2), nn.ChannelShuffle(2), nn.PixelShuffle(2), nn.Flatten()), 1),
        (
            lambda z: z.permute(0, 2, 3, 1).transpose(1, -1).flip(2).roll(1, 3).contiguous().view(len(z), -1),
            1,
        ),
        (lambda z: z[:, 0, ::2, None][..., 1:].chunk(2, -1)[1], 1),
        (lambda z: z.sum((2, 3)), 1),
        (lambda z: z + z.mean(dim=-1, keepdim=True), 1),
        (lambda z: z.mean(1, True).expand_as(z).repeat(1, 1, 2, 1), 1),
        (lambda z: torch.sub(z, -z, alpha=3), 1),
        (lambda z: (1 - 3 * z) / 2, 1),
        (lambda z: z[..., :1] * torch.arange(-3, 2).to(z), 1.8),
        (lambda z: z / z.new_tensor([4, -0.5, 1, 1, 1, 1]), 1),
        (lambda z: torch.cat([z, 2 * z], 1), 1),
        (lambda z: torch.stack((z, z, torch.zeros_like(z)), dim=-1), 1),
        (lambda z: torch.maximum(z, z.flip(-1)), 1),
        (lambda z: z @ torch.arange(12.0).view(6, 2).type_as(z), 1),
        (lambda z: np.float64(2) * z * (torch.arange(6) > 2), 1),
        (add_to_a_constant, 1),
    ],
)
def test_pooling_copies_and_arithmetic_are_bounded_closely(function, slack):
    z = normal(1, 2, 6, 6)
    z[..., 3, 3] = 10  # The maximum of every window that holds it.
    assert_bounded(function, z, slack + 1e-6)
