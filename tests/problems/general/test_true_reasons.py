"""A solve that fails says why, and one that need not fail does not."""

from dataclasses import dataclass

import pytest
import torch
from torch.nn.functional import conv2d, softplus

import torchpp
from torchpp import ConvergenceWarning, Inclusion, Status, methods
from torchpp._problems.task import Claim, Triple
from torchpp.sets import Box, NonNegative, Polyhedron, Simplex
from torchpp.terms import Shifted

SINGLE, DOUBLE = torch.float32, torch.float64
both_selections = pytest.mark.parametrize("select", ["nearest", "any"])

FADING = {
    "hyperbola": Inclusion(lambda z: -1 / (1 + z), NonNegative()),
    "exp": Inclusion(torch.exp),
    "sigmoid": Inclusion(torch.sigmoid),
    "softplus": Inclusion(softplus),
    "tanh": Inclusion(lambda z: z.tanh() - 1),
    "one of two": Inclusion(lambda z: torch.stack([z[0] - 3, z[1].exp()])),
}


@both_selections
@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize("name", FADING)
def test_an_operator_that_only_fades_has_no_solution(name, dtype, select):
    with pytest.warns(ConvergenceWarning, match="check that a solution exists"):
        solution = torchpp.solve(FADING[name], torch.zeros(2, dtype=dtype), select=select)
    assert solution.status == Status.DIVERGED


@both_selections
@pytest.mark.parametrize("power", [1, 3])
def test_an_operator_that_reaches_zero_and_stays_there_has_solutions(power, select):
    solution = torchpp.solve(Inclusion(lambda z: (z - 1).relu() ** power), [30.0], select=select)
    assert solution.point.item() <= 1 + 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_a_point_where_the_operator_is_exactly_zero_is_a_solution(seed):
    generator = torch.Generator().manual_seed(seed)
    rows, inside = torch.randn(5, 8, generator=generator), torch.full((8,), 1 / 8)
    problem = Inclusion(lambda z: ((z - inside) @ rows.T - 0.05).relu() @ rows, Simplex(8))
    solution = torchpp.solve(problem, torch.randn(8, generator=generator), select="any")
    assert ((solution.point - inside) @ rows.T).max() < 0.05 + 1e-4


@pytest.mark.parametrize("ridge", [1e-3, 1e-5, 1e-8])
def test_a_linear_program_with_a_small_ridge(ridge):
    costs = torch.tensor([0.3, 0.1, 0.7])
    solution = torchpp.solve(Inclusion(lambda z: ridge * z + costs, Simplex(3)), torch.full((3,), 1 / 3))
    assert solution.point.tolist() == [0, 1, 0]


def test_a_unique_solution_is_the_nearest_whatever_the_cuts_show():
    problem = Inclusion(lambda z: z - 2)
    solution = torchpp.solve(problem, [0.0, 5.0], start=[2.0, 2.0], method=methods.Tseng(), max_steps=1)
    assert solution.converged
    assert 13**0.5 - 1e-3 < solution.distance_bound <= 13**0.5


def test_one_of_many_solutions_is_not_taken_for_the_nearest():
    problem = Inclusion(lambda z: z * z.new_tensor([1, 0]), Box(0.0, 9.0))
    for start in ([0.0, 2.0], [0.0, 0.0]):
        with pytest.warns(ConvergenceWarning, match="could not certify it as the nearest"):
            torchpp.solve(problem, [3.0, 5.0], start=start, method=methods.Tseng(), max_steps=1)


@both_selections
@pytest.mark.parametrize("offset", [1e5, 3e6])
def test_rounding_is_not_taken_for_a_jump(offset, select, recwarn):
    target = torch.tensor([0.5, 0.3, 0.2])
    problem = Inclusion(lambda z: z - offset - target, Shifted(Simplex(3), offset))
    solution = torchpp.solve(problem, torch.full((3,), offset), select=select)
    assert solution.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    assert (solution.point.double() - offset - target).abs().max() <= 2e-7 * offset


@both_selections
@pytest.mark.parametrize("coarsen", [lambda z: (z + 1e5) - 1e5, lambda z: z.bfloat16().float()])
def test_coarse_rounding_inside_the_operator_is_not_taken_for_a_jump(coarsen, select):
    with pytest.warns(ConvergenceWarning, match="rounding"):
        torchpp.solve(Inclusion(lambda z: coarsen(z) - 0.3013), torch.zeros(2), select=select)


@both_selections
@pytest.mark.parametrize("pairs", ["rows", "simplices"])
@pytest.mark.parametrize(("dtype", "temperature"), [(SINGLE, 0.05), (DOUBLE, 0.02)])
def test_a_logarithm_in_the_operator(dtype, temperature, pairs, select):
    gains = torch.tensor([0.1, 0.9, 0.4, 0.5], dtype=dtype)
    B = Polyhedron([[1, 1, 0, 0], [0, 0, 1, 1]], [1, 1], lower=0, upper=1)
    if pairs == "simplices":
        B = torchpp.sets.Product(Simplex(2), Simplex(2))
    problem = Inclusion(lambda z: temperature * (z.log() + 1) - gains, B)
    solution = torchpp.solve(problem, torch.full_like(gains, 0.5), select=select)
    expected = (gains / temperature).view(2, 2).softmax(-1).flatten()
    torch.testing.assert_close(solution.point, expected, atol=1e-4 if dtype == SINGLE else 1e-7, rtol=0)


@both_selections
@pytest.mark.parametrize("seed", range(4))
def test_the_dual_of_entropic_transport(seed, select):
    generator = torch.Generator().manual_seed(seed)
    n, m = 3 + seed, 5
    costs, masses = torch.rand(n, m, generator=generator), 0.5 + torch.rand(n + m, generator=generator)
    masses = torch.cat([part / part.sum() for part in masses.split([n, m])])

    def F(z):
        plan = ((z[:n, None] + z[n:] - costs) / 0.01).exp()
        return torch.cat([plan.sum(1), plan.sum(0)]) - masses

    solution = torchpp.solve(Inclusion(F), torch.zeros(n + m), select=select)
    assert F(solution.point).abs().max() < 1e-4


def test_an_operator_that_mixes_the_batch_is_warned_of_in_both_passes():
    kernel = 0.1 * torch.tensor([[[[0.0, 1, 0], [1, 0, 1], [0, 1, 0]]]])
    image = torch.linspace(-1, 1, 64).view(1, 1, 8, 8).requires_grad_()
    problem = Inclusion(lambda z: z + conv2d(z, kernel, padding=1) - image)
    with pytest.warns(ConvergenceWarning, match="F mixes what it was told is a batch") as caught:
        solution = torchpp.solve(problem, torch.zeros(1, 1, 8, 8))
    assert "not monotone" not in str(caught[0].message)
    assert "shape=(C, H, W)" in str(caught[0].message)
    with pytest.warns(ConvergenceWarning) as caught:
        solution.point.sum().backward()
    assert any("F mixes what it was told is a batch" in str(each.message) for each in caught)


@dataclass(frozen=True)
class Liar(methods.InertialTseng):
    def _review(self, task, state):
        state, progress = super()._review(task, state)
        zero = torch.zeros_like(task.anchor)
        return state, progress._replace(claim=Claim(Triple.exact(zero, zero)))


@pytest.mark.parametrize("B", [None, Box(-9.0, 9.0), NonNegative()], ids=str)
@pytest.mark.parametrize("tolerance", [{}, {"atol": 1e-6}])
def test_a_method_that_lies_is_not_believed(B, tolerance):
    with pytest.warns(ConvergenceWarning, match="ran out of steps"):
        solution = torchpp.solve(
            Inclusion(lambda z: z - 5, B), [1.0], select="any", method=Liar(), max_steps=5, **tolerance
        )
    assert solution.v.item() == pytest.approx(solution.point.item() - 5)
