"""Deterministic mode on the simulated device. `pytest --deterministic` runs every test so."""

from copy import deepcopy

import pytest
import torch

from experiments.benchmarks.on_device import setting
from tests.problems.trees.forest import kuhn, load
from tests.simulated_cuda import simulated_cuda
from torchpp import Inclusion, MatrixGame, methods, sets, solve
from torchpp._linalg.ordered import kth_smallest, running_sum
from torchpp.operators import Affine

DATA = torch.rand(6, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 0.5
F = Affine(DATA @ DATA.T + DATA - DATA.T, DATA[0])
CASES = {
    "game": lambda _: (MatrixGame(DATA), {}),
    "working set": lambda _: (MatrixGame(DATA), {"method": methods.WorkingSet()}),
    "tree": lambda folder: (load(kuhn(), folder), {}),
    "capped simplex": lambda _: (Inclusion(F, sets.CappedSimplex(6, 0.3)), {}),
    "polyhedron": lambda _: (Inclusion(F, sets.Polyhedron(DATA[:3], [0, 0, 0], lower=-1)), {}),
}


@pytest.fixture
def cuda():
    before = torch.are_deterministic_algorithms_enabled()
    with simulated_cuda(), setting(torch.use_deterministic_algorithms, True, before):
        yield "cuda"


@pytest.mark.parametrize("call", [lambda z: z.cumsum(0), lambda z: z.nanmedian(0), lambda z: z.kthvalue(1)])
def test_the_stand_in_refuses_what_cuda_does(call, cuda):
    call(DATA)
    with pytest.raises(RuntimeError, match="deterministic"):
        call(DATA.to(cuda))


@pytest.mark.parametrize("length", [1, 2, 5, 8, 9])
def test_the_replacements_agree_with_torch(length, cuda):
    z = DATA.view(3, 12)[:, :length]
    torch.testing.assert_close(running_sum(z.to(cuda)).cpu(), z.cumsum(-1))
    torch.testing.assert_close(kth_smallest(z.to(cuda), (length + 1) // 2).cpu(), z.median(-1, True).values)


@pytest.mark.parametrize("name", CASES)
def test_a_solve_has_the_answer_of_the_cpu(name, cuda, tmp_path):
    problem, options = CASES[name](tmp_path)
    expected = solve(problem, **options).point
    found = solve(deepcopy(problem).to(cuda), **options).point
    assert found.is_cuda
    torch.testing.assert_close(found.cpu(), expected, rtol=0, atol=1e-6)
