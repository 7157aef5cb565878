"""Each kind of problem stays on its device: a simulated one, and CUDA where it exists."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

from tests.placement import placed_on
from tests.problems.trees.forest import kuhn, load
from tests.simulated_cuda import simulated_cuda
from torchpp import Game, Inclusion, MatrixGame, Solution, methods, solve
from torchpp.operators import Affine, Gradient
from torchpp.sets import Ball, Box, Simplex
from torchpp.terms import L1Norm

PAYOFFS = torch.tensor([[3.0, -1, 2], [-2, 4, 5], [3, -1, 2]], dtype=torch.float64)
TURN = torch.tensor([[1.0, 2], [-2, 1]], dtype=torch.float64)
ONES = torch.ones(2, dtype=torch.float64)
LOSSES = [lambda x, y: (x * (x + y - 9)).sum(-1), lambda x, y: (y * (y - x)).sum(-1)]
LOOSE = {"select": "any", "tol": 1e-2}
CASES = {
    "batch": lambda _: (MatrixGame(torch.stack([PAYOFFS, PAYOFFS.T])), {"anchor": ([1, 0, 0], [0, 1, 0])}),
    "sparse": lambda _: (MatrixGame(PAYOFFS.to_sparse()), {"method": methods.PrimalDual(), **LOOSE}),
    "working set": lambda _: (MatrixGame(PAYOFFS), {"method": methods.WorkingSet()}),
    "smooth": lambda _: (MatrixGame(PAYOFFS, temperature=0.5), {}),
    "max entropy": lambda _: (MatrixGame(PAYOFFS), {"select": "max_entropy"}),
    "tree": lambda folder: (load(kuhn(), folder), {}),
    "inclusion": lambda _: (Inclusion(Affine(TURN, [1, -3]), L1Norm(0.5)), {"start": [1, 1]}),
    "short steps": lambda _: (Inclusion(Affine(TURN, ONES), Ball(1)), {"method": methods.Tseng(), **LOOSE}),
    "losses": lambda _: (Game(LOSSES, [Box(0, 2 * ONES), Simplex(2)]), {}),
}


@pytest.fixture(params=["simulated", *["real"] * torch.cuda.is_available()])
def cuda(request):
    with simulated_cuda() if request.param == "simulated" else nullcontext():
        yield "cuda"


@pytest.mark.parametrize("as_default", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_a_moved_problem_has_the_answer_of_the_cpu(name, as_default, cuda, tmp_path):
    problem, options = CASES[name](tmp_path)
    expected = solve(problem, **options)
    with torch.device(cuda) if as_default else nullcontext():
        solution = solve(problem.to(cuda), **options)
    assert solution.converged.all()
    assert all(field.is_cuda for field in (solution.point, solution.v, solution.distance_bound))
    torch.testing.assert_close(solution.point.cpu(), expected.point, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda A: MatrixGame(A[:2]),
        lambda A: MatrixGame(A, temperature=0.5),
        lambda A: Inclusion(Affine(A @ A.T, [1, -1, 1]), Ball(0.1)),
    ],
    ids=["exact", "smooth", "inclusion"],
)
def test_gradients_are_those_of_the_cpu(build, cuda):
    def gradient(device):
        matrix = PAYOFFS.to(device, copy=True).requires_grad_()
        return torch.autograd.grad(solve(build(matrix)).point[0], matrix)[0]

    found = gradient(cuda)
    assert found.is_cuda
    assert found.any()
    torch.testing.assert_close(found.cpu(), gradient("cpu"), rtol=0, atol=1e-6)


def test_a_run_is_logged_stored_and_resumed(cuda, tmp_path):
    game, files = MatrixGame(PAYOFFS).to(cuda), {"checkpoint": tmp_path / "run", "log_dir": tmp_path / "log"}
    solve(game, **files).save(tmp_path / "answer")
    for solution in (solve(game, **files), Solution.load(tmp_path / "answer", device=cuda)):
        assert solution.point.is_cuda
        assert solution.value.item() == pytest.approx(1)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda z: z + ONES,
        lambda z: z @ torch.eye(2, dtype=z.dtype),
        lambda z: torch.stack([z[0], ONES[0]]),
        lambda z: ONES[z > 0],
        lambda z: z.numpy(),
        lambda z: np.asarray(z),
        lambda z: torch.rand(2, device=z.device, generator=torch.Generator()),
    ],
)
def test_mixing_devices_is_refused(mistake, cuda):
    mistake(ONES)
    with pytest.raises((RuntimeError, TypeError), match="device"):
        mistake(ONES.to(cuda))


@pytest.mark.parametrize("weights", [ONES])
def test_placement_moves_a_tests_data(weights, cuda, request):
    with placed_on(cuda, request.node):
        assert all(
            tensor.is_cuda for tensor in (TURN, torch.rand(2), request.node.callspec.params["weights"])
        )
        for problem in (
            MatrixGame([[1, 0], [0, 1]]),
            MatrixGame.from_products(lambda y: y, lambda x: x, (2, 2)),
            Inclusion(Gradient(lambda z: (z - 0.5).square().sum(-1)), Simplex(2)),
        ):
            point = solve(problem).point
            assert point.is_cuda
            np.testing.assert_allclose(point, 0.5, atol=1e-6)
    assert TURN.is_cpu
