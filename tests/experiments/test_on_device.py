"""The command with which users check their GPU."""

from dataclasses import replace

import pytest
import torch

from experiments.benchmarks.on_device import CASES, Case, game, report
from tests.simulated_cuda import simulated_cuda


def test_a_sound_device_passes(capsys):
    (smooth,) = (case._replace(shape=(2, 3, 3)) for case in CASES if "smooth games" in case.name)
    with simulated_cuda():
        assert report([smooth], "cuda", repeats=1)
    assert capsys.readouterr().out.endswith("| ok |\n")
    assert torch.get_float32_matmul_precision() == "highest"


@pytest.mark.parametrize(("size", "cause"), [(1e-3, "differs from the CPU"), (1e-12, "deterministic mode")])
def test_a_noisy_device_fails(size, cause, capsys):
    def noisy(payoffs):
        solution = game(payoffs)
        return replace(
            solution, point=solution.point + payoffs.is_cuda * size * torch.rand_like(solution.point)
        )

    with simulated_cuda():
        assert not report([Case("noisy", (2, 2), noisy, differentiated=False)], "cuda", repeats=1)
    assert cause in capsys.readouterr().out
