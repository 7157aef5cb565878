"""On a stand-in for MPS, which lacks float64 and some kernels, a solve is right or says why it is not."""

import pytest
import torch

from tests import games
from tests.problems.trees.forest import kuhn, load
from tests.simulated_cuda import simulated_cuda
from torchpp import ConvergenceWarning, Inclusion, MatrixGame, Status, check_monotone, methods, sets, solve
from torchpp.operators import Affine

DATA = torch.rand(4, 4, generator=torch.Generator().manual_seed(1)) - 0.4


def affine(data, B=None):
    return Inclusion(Affine(data @ data.T + data - data.T + torch.eye(4).to(data), data[0]), B)


CASES = {
    "game": lambda data: solve(MatrixGame(data)),
    "clones": lambda data: solve(MatrixGame(data.repeat(2, 1))),
    "smooth": lambda data: solve(MatrixGame(data, temperature=0.5)),
    "matrices": lambda data: solve(affine(data, sets.PSDCone(2))),
    "equations": lambda data: solve(affine(data, sets.Affine([[1, 2, 3, 4]], [1]))),
    "polyhedron": lambda data: solve(affine(data, sets.Polyhedron([[1, 2, 3, 4]], [-1], lower=-1))),
}


@pytest.fixture
def mps():
    with simulated_cuda("mps"):
        yield "mps"


def test_the_stand_in_refuses_what_mps_lacks(mps):
    with pytest.raises(TypeError, match="float64"):
        DATA.to(mps).double()
    with pytest.raises(NotImplementedError, match="linalg_eigh"):
        torch.linalg.eigh(DATA.to(mps))


@pytest.mark.parametrize("name", CASES)
def test_answers_and_gradients_are_those_of_float64(name, mps):
    def results(data):
        solution = CASES[name](data.requires_grad_())
        assert solution.converged
        assert solution.point.device == data.device
        gradient = torch.autograd.grad(solution.point.square().sum(), data)[0]
        return [each.cpu().float() for each in (solution.point, gradient)]

    torch.testing.assert_close(results(DATA.to(mps)), results(DATA.double()), atol=1e-3, rtol=0)


def test_what_needs_eigenvalues_works(mps):
    assert check_monotone(affine(DATA.to(mps))) is None
    problem = Inclusion(Affine(torch.eye(4).to(mps), [1, 1, 1, 1]))
    assert solve(problem, method=methods.ForwardBackward(), tol=1e-2).converged


def test_a_gap_below_the_rounding_of_float32_is_not_trusted(mps):
    with pytest.warns(ConvergenceWarning, match="MPS has no float64"):
        solution = solve(MatrixGame(torch.eye(2).to(mps)), tol=1e-9)
    assert solution.gap == 0
    assert solution.status == Status.PRECISION_LIMIT


def test_a_game_that_needs_float64_says_so(mps):
    payoffs = torch.tensor(games.blotto(None, 40, 40), dtype=torch.float32)
    with pytest.warns(ConvergenceWarning, match=r"could not certify .* MPS has no float64"):
        solve(MatrixGame(payoffs.to(mps)), max_steps=20)


def test_trees_and_curved_constraints_are_refused(mps, tmp_path):
    with pytest.raises(NotImplementedError, match=r"MPS has no sparse products, so solve .* on the CPU"):
        solve(load(kuhn(), tmp_path).float().to(mps))
    with pytest.raises(TypeError, match="need float64, which mps:0 lacks"):
        solve(affine(DATA.to(mps), sets.Intersection(sets.Ball(1), sets.Box(0.0, 0.6))))
