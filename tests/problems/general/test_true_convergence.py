"""No row, coordinate or force may hide another from the stopping test."""

import pytest
import torch

import torchpp
from experiments import published_programs
from experiments.planted import attempt
from torchpp import ConvergenceWarning, Inclusion, Status, methods
from torchpp.operators import Affine
from torchpp.sets import Box, NonNegative, Simplex
from torchpp.terms import SquaredNorm

SINGLE, DOUBLE = torch.float32, torch.float64
both_selections = pytest.mark.parametrize("select", ["nearest", "any"])
both_dtypes = pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])


def assert_solves(F, B, expected, dtype, select, anchor=None, **options):
    anchor = torch.zeros(len(expected), dtype=dtype) if anchor is None else torch.tensor(anchor, dtype=dtype)
    solution = torchpp.solve(Inclusion(F, B), anchor, select=select, max_steps=1000, **options)
    expected, digits = torch.tensor(expected, dtype=dtype), 1e-3 if dtype == SINGLE else 1e-6
    assert solution.converged
    assert solution.v.double().norm() <= (1e-5 if dtype == SINGLE else 1e-8) * solution.scale
    torch.testing.assert_close(solution.point, expected, atol=digits, rtol=4 * torch.finfo(dtype).eps)
    return solution


def through_numpy(F):
    return lambda z: F(torch.from_numpy(z.cpu().numpy()).to(z.device))


@both_selections
@pytest.mark.parametrize(("dtype", "demand"), [(SINGLE, 1e6), (DOUBLE, 1e9)])
def test_quantities_far_larger_than_prices(dtype, demand, select):
    matrix = torch.tensor([[0, 0, -1], [0, 0, -1], [1, 1, 0]], dtype=dtype)
    F = Affine(matrix, torch.tensor([1, 2, -demand], dtype=dtype))
    assert_solves(F, NonNegative(), [demand, 0, 1], dtype, select, anchor=[1, 1, 1])


@both_selections
@pytest.mark.parametrize(("dtype", "demand"), [(SINGLE, 3e7), (DOUBLE, 1e17)])
def test_prices_below_the_rounding_of_quantities_are_right_or_not_passed(dtype, demand, select, recwarn):
    problem = Inclusion(lambda z: torch.stack([1 - z[2], 2 - z[2], z[0] + z[1] - demand]), NonNegative())
    solution = torchpp.solve(problem, torch.zeros(3, dtype=dtype), select=select)
    right = solution.point.tolist() == pytest.approx([demand, 0, 1], rel=1e-3)
    assert solution.status == (Status.CONVERGED if right else Status.PRECISION_LIMIT)
    assert len(recwarn) == (not right)


@both_selections
@both_dtypes
def test_a_multiple_root(dtype, select):
    assert_solves(lambda z: (z - z.new_tensor([1, 2])) ** 3, None, [1, 2], dtype, select)


@both_selections
@pytest.mark.parametrize("disguise", [lambda F: F, through_numpy], ids=["autograd", "numpy"])
@pytest.mark.parametrize(("dtype", "weight"), [(SINGLE, 1e6), (DOUBLE, 1e9)])
def test_one_heavy_weight(dtype, weight, disguise, select):
    F = Affine(torch.tensor([1, 1, weight], dtype=dtype).diag(), -torch.tensor([1, 2, 0], dtype=dtype))
    assert_solves(disguise(F), Box(-10.0, 10.0), [1, 2, 0], dtype, select)


@both_selections
@pytest.mark.parametrize("dimension", [5, 40, 400])
@pytest.mark.parametrize(("dtype", "weight"), [(SINGLE, 1e3), (DOUBLE, 1e9)])
def test_a_heavy_penalty_that_mixes_the_coordinates(dtype, weight, dimension, select):
    root = torch.linspace(-1, 1, dimension, dtype=dtype).roll(1)
    row = torch.linspace(1, 2, dimension, dtype=dtype) / dimension**0.5
    F = lambda z: z - root + weight * ((z - root) @ row) * row  # noqa: E731
    solution = torchpp.solve(Inclusion(F), torch.zeros_like(root), select=select)
    assert (solution.point - root).norm() < (1e-2 if dtype == SINGLE else 1e-4)


@both_selections
@both_dtypes
def test_a_large_multiplier(dtype, select):
    F = Affine(torch.tensor([[1e6, 1], [-1, 0]], dtype=dtype), torch.tensor([0, 1], dtype=dtype))
    assert_solves(F, None, [1, -1e6], dtype, select)


@pytest.mark.parametrize(
    ("select", "method"), [("nearest", None), ("any", None), ("any", methods.InertialTseng())]
)
@pytest.mark.parametrize(("dtype", "force"), [(SINGLE, 1e4), (DOUBLE, 1e9)])
def test_a_force_that_a_bound_absorbs(dtype, force, method, select):
    target = torch.tensor([0.9, 0.1, -force], dtype=dtype)
    assert_solves(lambda z: z - target, Box(0.0, 1.0), [0.9, 0.1, 0], dtype, select, method=method)


@both_selections
@pytest.mark.parametrize(
    ("F", "root", "dtype"),
    [
        (lambda z: (z - 300).sinh(), 300, DOUBLE),
        (lambda z: (z - 1000) + (z - 1000) ** 3, 1000, SINGLE),
        (lambda z: (500 * (z - 0.1)).sinh(), 0.1, DOUBLE),
        (lambda z: z.exp() - 1e30, 69.07755278982137, SINGLE),
    ],
)
def test_a_steep_operator_with_a_distant_root(F, root, dtype, select):
    assert_solves(F, None, [root], dtype, select)


@both_selections
@pytest.mark.parametrize("dimension", [2, 3000])
def test_weak_coordinates(dimension, select):
    weights, root = torch.logspace(5, 0, dimension), torch.linspace(1, 2, dimension)
    solution = assert_solves(lambda z: weights * (z - root), None, root.tolist(), SINGLE, select)
    assert solution.operator_calls < 550


@both_selections
@both_dtypes
def test_a_constant_operator_is_judged_by_what_the_set_leaves_of_it(dtype, select):
    costs = 1e3 + torch.tensor([0.003, 0.001, 0.007], dtype=dtype)
    assert_solves(lambda z: costs.expand_as(z), Simplex(3), [0, 1, 0], dtype, select)


@both_selections
def test_a_weak_term_with_no_operator(select):
    assert_solves(None, SquaredNorm([1, 1e-12]), [0, 0], DOUBLE, select, anchor=[3, 4])


@both_selections
@both_dtypes
@pytest.mark.parametrize("bound", [1e10, 1e20, 1e38])
def test_a_huge_bound_is_as_good_as_none(bound, dtype, select):
    root = torch.tensor([2.0, -3.0], dtype=dtype)
    box = Box(torch.tensor([0, -bound], dtype=dtype), torch.tensor([bound, 5], dtype=dtype))
    solution = torchpp.solve(Inclusion(lambda z: (z - root).sinh(), box), select=select)
    torch.testing.assert_close(solution.point, root, atol=1e-4, rtol=0)


def test_rounding_in_a_large_force_is_not_passed_over():
    target = torch.tensor([0.5, 0.3, 0.2])
    with pytest.warns(ConvergenceWarning, match="rounding"):
        solution = torchpp.solve(Inclusion(lambda z: z - target + 3e6, Simplex(3)), target.flip(0))
    assert solution.status == Status.PRECISION_LIMIT


@pytest.mark.parametrize(
    "method", [methods.Tseng(), methods.InertialTseng(), methods.ProximalPoint()], ids=str
)
def test_a_short_step_method_does_not_pass_with_a_weak_coordinate_unsolved(method):
    weights = torch.tensor([1e6, 1.0])
    with pytest.warns(ConvergenceWarning, match="ran out of steps"):
        torchpp.solve(
            Inclusion(lambda z: weights * (z - 1)), torch.zeros(2), select="any", method=method, max_steps=200
        )


def test_atol_is_a_plain_bound_on_the_residual():
    weights = torch.tensor([1.0, 1e-9], dtype=DOUBLE)
    solution = torchpp.solve(Inclusion(lambda z: weights * z), [0.0, 5.0], select="any", atol=1e-8)
    assert solution.converged
    assert solution.steps == 0


@pytest.mark.cpu
@both_dtypes
def test_planted_solutions_are_found_and_never_missed_in_silence(dtype):
    outcomes = [attempt(seed, dtype, max_steps=80) for seed in range(10_000, 10_060)]
    assert not any(outcome.wrong for outcome in outcomes)
    converged = sum(outcome.status == Status.CONVERGED for outcome in outcomes)
    assert converged >= (0.9 if dtype == DOUBLE else 0.8) * len(outcomes)


@pytest.mark.cpu
def test_a_kink_that_only_rounding_holds_a_coordinate_on_is_not_passed():
    assert not attempt(2297, SINGLE).wrong


@pytest.mark.cpu
@pytest.mark.skipif(not published_programs.FOLDER.exists(), reason="the Maros-Meszaros files are absent")
@both_selections
@both_dtypes
@pytest.mark.parametrize("name", ["DUALC1", "DUALC8", "PRIMALC1", "HS268"])
def test_published_programs(name, dtype, select, recwarn):
    program = published_programs.read(name)
    solution = torchpp.solve(program.inclusion(dtype), select=select, max_steps=400)
    assert solution.converged or dtype == SINGLE
    assert len(recwarn) == (not solution.converged)
    assert program.error(solution.point) <= published_programs.PROMISED_ERROR[dtype]


def test_a_direction_a_few_dozen_roundings_soft_is_not_taken_for_flat(recwarn):
    generator = torch.Generator().manual_seed(0)
    basis = torch.linalg.qr(torch.randn(48, 48, generator=generator, device="cpu").double())[0]
    matrix = torch.eye(48) - (1 - 3.3e-6) * torch.tensor((basis[:, :1] * basis[:, 0]).tolist())
    root = torch.tensor((1 + 4 * torch.rand(64, 48, generator=generator, device="cpu")).tolist())
    problem = Inclusion(lambda z: (z - root) @ matrix, NonNegative(48))
    solution = torchpp.solve(problem, torch.zeros_like(root), select="any")
    assert solution.converged.float().mean() > 0.5
    assert (solution.point - root)[solution.converged].norm(dim=-1).max() < 1e-2


def test_inactive_rows_do_not_hide_the_error_of_a_soft_coordinate():
    outcome = attempt(344, torch.float32, 500)
    assert outcome.status == Status.CONVERGED
    assert not outcome.wrong
