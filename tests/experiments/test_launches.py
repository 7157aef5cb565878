"""Caps on the PyTorch calls and host syncs that a GPU would see, and the counter's own accuracy."""

from functools import partial

import pytest
import torch

from experiments.benchmarks import launches
from experiments.benchmarks.launch_counter import count
from tests.simulated_cuda import simulated_cuda
from torchpp import MatrixGame, methods, solve
from torchpp.methods._base import Goal

pytestmark = pytest.mark.skipif(
    torch.are_deterministic_algorithms_enabled(), reason="deterministic mode takes other paths"
)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("call", "calls", "syncs"),
    [
        (lambda z: z.reshape(3, 2).mT[0].to(z.dtype), 0, 0),
        (lambda z: (z @ z.T).sum(), 2, 0),
        (lambda z: bool(z[0, 0]), 1, 1),
        (lambda z: z[z > 0], 2, 1),
        (lambda z: z.tolist(), 0, 1),
        (lambda z: z.cpu(), 1, 1),
        (lambda z: torch.linalg.solve(z[:, :2], z), 2, 1),
    ],
)
def test_the_counter_knows_views_launches_and_syncs(call, calls, syncs, mode):
    counts = count(lambda device: partial(mode()(call), torch.eye(2, 3).to(device)))
    assert (counts.calls, counts.syncs) == (calls, syncs)


def test_the_counter_sees_a_factorisation_that_loops():
    assert (
        count(lambda device: partial(torch.linalg.qr, torch.rand(5, 3, 3).to(device))).loops_at.total() == 5
    )


def test_a_large_game():
    counts = count(launches.large_game)
    assert counts.calls <= 5000
    assert counts.syncs <= 40


@pytest.mark.filterwarnings("ignore::torchpp.ConvergenceWarning")
@pytest.mark.parametrize(("size", "method"), [(500, "InteriorPoint"), (2001, "WorkingSet")])
def test_a_gpu_takes_the_first_order_start_only_for_a_huge_game(size, method):
    with simulated_cuda():
        assert solve(MatrixGame(torch.eye(size).to("cuda")), max_steps=0).method == method


def test_a_batch_with_many_equilibria_loops_over_no_factorisation():
    payoffs = launches.uniform(3, 40, 40).repeat(1, 2, 2)
    counts = count(lambda device: partial(solve, MatrixGame(payoffs.to(device))))
    assert any("portable" in place for place in counts.calls_at)
    assert not counts.loops_at


def test_a_step_of_primal_dual():
    counts = launches.count_steps(launches.primal_dual, (32, 64))
    assert counts.calls <= 35
    assert counts.syncs == 1 / 32


def test_a_step_of_tseng():
    # Checks are far apart only late in a solve, so these steps are counted without them.
    def steps(device):
        method, task = methods.Tseng(), launches.rotation(device)._task(None, None)
        with torch.no_grad():
            state = method._step(task, method._init(task, Goal(True, torch.ones(1, 1))))
        return partial(torch.no_grad()(method._step), task, state)

    counts = count(steps)
    assert counts.calls <= 56
    assert counts.syncs == 0
