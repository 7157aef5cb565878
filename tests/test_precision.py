"""TF32, under the simulated device's imitation of it."""

import warnings
from unittest.mock import patch

import pytest
import torch
from torch import nn

from tests.checkpoints.processes import exit_code, started
from tests.simulated_cuda import simulated_cuda
from torchpp import Inclusion, check_monotone, iterate, solve
from torchpp._precision import full_precision
from torchpp.operators import Monotonized
from torchpp.sets import NonNegative

BY_OPERATION = hasattr(torch.backends, "fp32_precision")
SETTINGS = [
    "pass",
    "torch.set_float32_matmul_precision('medium')",
    "backends.cuda.matmul.allow_tf32 = backends.cudnn.allow_tf32 = True",
    *[
        "backends.fp32_precision = 'tf32'",
        "backends.cuda.matmul.fp32_precision = backends.cudnn.conv.fp32_precision = 'tf32'",
        "torch.set_float32_matmul_precision('high'); backends.mkldnn.matmul.fp32_precision = 'bf16'",
    ]
    * BY_OPERATION,
]


def apart(function, *arguments):
    """In a process of its own, since torch's first settings cannot be written back."""
    with started(function, *arguments) as process:
        assert exit_code(process) == 0


def readings():
    readers = [
        torch.get_float32_matmul_precision,
        lambda: torch.backends.cuda.matmul.allow_tf32,
        lambda: torch.backends.cudnn.allow_tf32,
    ]
    found = []
    for read in readers:
        try:
            found.append(read())
        except RuntimeError:
            found.append("refused")
    if BY_OPERATION:
        # What follows the root must go on following it.
        root = torch.backends.fp32_precision
        for torch.backends.fp32_precision in ("ieee", "tf32", root):
            for backend in ("cuda", "mkldnn"):
                operations = ("all", "matmul", "conv", "rnn")
                found += [torch._C._get_fp32_precision_getter(backend, each) for each in operations]
    return found


def network(x):
    torch.manual_seed(0)
    conv, linear = nn.Conv2d(2, 2, 3, padding=1).to(x.device), nn.Linear(4, 4).to(x.device)
    return Inclusion(lambda z: 2 * z + linear(conv(z).tanh()) - x, NonNegative(), shape=(2, 4, 4))


def answer_and_gradient(x):
    x = x.clone().requires_grad_()
    point = solve(network(x), torch.zeros_like(x), tol=1e-6).point
    return point.double().cpu(), torch.autograd.grad(point.square().sum(), x)[0].double().cpu()


def solve_under(setting):
    warnings.simplefilter("error")
    x = torch.rand(3, 2, 4, 4, generator=torch.Generator().manual_seed(0))
    expected, force = answer_and_gradient(x), network(x).F(x)
    exec(setting, {"torch": torch, "backends": torch.backends})
    before = readings()
    with simulated_cuda():
        x = x.cuda()
        assert (network(x).F(x).cpu() - force).abs().max() > 2e-5
        torch.testing.assert_close(answer_and_gradient(x), expected, atol=5e-6, rtol=0)
        assert check_monotone(network(x), x, max_calls=1) is None
        assert readings() == before
        for _ in iterate(network(x), x, max_steps=1):
            assert readings() == before
        with pytest.raises(ZeroDivisionError):
            solve(Inclusion(lambda z: 1 / 0), x)
    assert readings() == before


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_solve_has_full_precision_and_puts_the_settings_back(setting):
    apart(solve_under, setting)


def overlap():
    torch.set_float32_matmul_precision("high")
    first, second = full_precision(), full_precision()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert torch.get_float32_matmul_precision() == "highest"
    second.__exit__(None, None, None)
    assert torch.get_float32_matmul_precision() == "high"


def test_the_last_of_two_overlapping_threads_restores_the_settings():
    apart(overlap)


def bound_under_tf32():
    torch.manual_seed(0)
    operator, z = Monotonized(nn.Linear(30, 30), 30), torch.zeros(30)
    expected = operator.lipschitz_bound(z)
    torch.set_float32_matmul_precision("high")
    with simulated_cuda():
        found = operator.to("cuda").lipschitz_bound(z.cuda())
    torch.testing.assert_close(found.cpu(), expected, atol=0, rtol=1e-6)


def test_a_lipschitz_bound_is_not_rounded_outside_a_solve():
    apart(bound_under_tf32)


def test_cudnns_settings_are_left_alone_where_cuda_is_not_in_use():
    seen = set()
    with patch("torch.cuda.is_initialized", lambda: False):
        solve(Inclusion(lambda z: seen.add(torch.backends.cudnn.allow_tf32) or z), torch.ones(1))
    assert seen == {torch.backends.cudnn.allow_tf32}
