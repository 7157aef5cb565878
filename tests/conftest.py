"""Run the numerical tests on CUDA too, wherever it exists."""

import inspect
import os
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch

from tests.placement import placed_on
from tests.simulated_cuda import simulated_cuda

NUMERICAL = [
    Path(__file__).parent / folder
    for folder in ("driver", "gradients", "linalg", "methods", "operators", "problems", "sets", "terms")
]
# These rerun or trace torch's calls where the simulator cannot see them, or need CUDA's own state.
NOT_SIMULATED = {
    "test_activation_checkpointing_works_without_warm_starts",
    "test_autocast_does_not_spoil_the_certificate",
    "test_the_step_compiles_as_one_graph_and_gives_the_same_answer",
    "test_the_turning_survives_activation_checkpointing",
}


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        action="append",
        choices=["cpu", "cuda", "simulated"],
        help="where the numerical tests run; may be repeated (default: cpu, and cuda if it exists)",
    )
    parser.addoption(
        "--deterministic", action="store_true", help="run under torch.use_deterministic_algorithms(True)"
    )


def pytest_configure(config):
    if config.getoption("deterministic"):
        # cuBLAS reads this when it starts.
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        torch.use_deterministic_algorithms(True)
    config.addinivalue_line(
        "markers", "cpu: the test is about the CPU or the meta device, and runs only once"
    )
    # Autograd's own thread may warn of this at its first product.
    config.addinivalue_line(
        "filterwarnings", "ignore:Attempting to run cuBLAS, but there was no current CUDA"
    )
    if "cuda" in (config.getoption("device") or ()) and not torch.cuda.is_available():
        raise pytest.UsageError("--device cuda: CUDA is not available here. Try --device simulated.")


def takes_device(function):
    return "device" in inspect.signature(function).parameters


def pytest_generate_tests(metafunc):
    test = metafunc.definition
    devices = metafunc.config.getoption("device") or ["cpu", *["cuda"] * torch.cuda.is_available()]
    numerical = any(folder in test.path.parents for folder in NUMERICAL)
    own = any("device" in mark.args[0] for mark in test.iter_markers("parametrize"))
    if devices == ["cpu"] or own or test.get_closest_marker("cpu"):
        return
    if numerical or takes_device(metafunc.function):
        metafunc.parametrize("device", devices, indirect=True)


@pytest.fixture(autouse=True)
def device(request):
    """A test that takes this places its own tensors. Those of any other are placed for it."""
    name = getattr(request, "param", "cpu")
    with ExitStack() as stack:
        if name == "simulated":
            if request.function.__name__ in NOT_SIMULATED:
                pytest.skip("needs a real device")
            stack.enter_context(simulated_cuda())
            name = "cuda"
        if name != "cpu" and not takes_device(request.function):
            stack.enter_context(placed_on(name, request.node))
        yield name
