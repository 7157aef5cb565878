"""The cheap steps, forward and backward, against problems whose solutions are planted."""

import pytest
import torch

import torchpp
from tests.methods.newton.cases import normal
from torchpp import ConvergenceWarning, Inclusion, Status
from torchpp.operators import Affine, MonotoneLinear
from torchpp.sets import Box, NonNegative

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
both_selections = pytest.mark.parametrize("select", ["nearest", "any"])


def planted(batch, dimension, dtype=torch.float64):
    """M, c and the z ≥ 0 with 0 ∈ Mz + c + N(z)."""
    factor, turn = (normal(dimension, dimension, seed=seed) / dimension**0.5 for seed in (1, 2))
    matrix = 0.2 * torch.eye(dimension) + 0.5 * factor @ factor.T + 0.3 * (turn - turn.T)
    u = normal(batch, dimension, seed=3)
    u = u + 0.05 * u.sign()
    return matrix.to(dtype), ((-u).relu() - u.relu() @ matrix.T).to(dtype), u.relu().to(dtype)


def digits(dtype):
    return {"atol": 3e-4 if dtype == torch.float32 else 1e-6, "rtol": 0}


@both_dtypes
@both_selections
@pytest.mark.parametrize("units", [1e-12, 1.0, 1e12])
def test_an_affine_function_that_the_batch_shares_takes_few_calls(dtype, select, units):
    matrix, offset, expected = planted(32, 60, dtype)
    problem = Inclusion(lambda z: units * (z @ matrix.T + offset), NonNegative())
    solution = torchpp.solve(problem, torch.zeros_like(offset), select=select)
    assert solution.converged.all()
    torch.testing.assert_close(solution.point, expected, **digits(dtype))
    assert (solution.distance_bound <= expected.norm(dim=-1) * (1 + 1e-6)).all()
    assert solution.operator_calls <= 35


@both_dtypes
def test_nearness_adds_little_to_the_cost_of_a_unique_solution(dtype):
    matrix, offset, _ = planted(1, 200, dtype)
    problem = Inclusion(lambda z: z @ matrix.T + 0.2 * z.tanh() + offset, NonNegative())
    nearest, some = (torchpp.solve(problem, 0 * offset, select=select) for select in ("nearest", "any"))
    assert nearest.converged
    assert nearest.operator_calls <= 1.6 * some.operator_calls


@both_dtypes
def test_a_start_beyond_a_flat_stretch_still_gives_the_nearest(dtype):
    """F has the same Jacobian at the anchor, at the start, and at the first solution on the way."""
    anchor = torch.full((32, 16), 5.0, dtype=dtype)
    solution = torchpp.solve(Inclusion(lambda z: z - z.clamp(-0.1, 0.1)), anchor, start=-anchor)
    assert solution.converged.all()
    torch.testing.assert_close(solution.point, anchor / 50, atol=3e-3, rtol=0)


def test_a_shared_singular_matrix_gives_the_nearest_solution():
    rows, anchor, start = normal(10, 20), normal(32, 20, seed=1), normal(32, 20, seed=2)
    solution = torchpp.solve(Inclusion(Affine(rows.T @ rows)), anchor, start=start)
    assert solution.converged.all()
    torch.testing.assert_close(solution.point, anchor - anchor @ rows.pinverse() @ rows, atol=1e-5, rtol=0)


def test_one_slow_element_goes_on_to_newtons_steps():
    turn = torch.linalg.qr(normal(30, 30)).Q
    spectra = torch.stack([torch.linspace(1, 2, 30), torch.logspace(-5, 0, 30)]).double()
    matrices, root = turn * spectra.unsqueeze(1) @ turn.T, normal(2, 30, seed=1)
    problem = Inclusion(lambda z: ((z - root).unsqueeze(1) @ matrices).squeeze(1))
    solution = torchpp.solve(problem, 0 * root, select="any")
    assert solution.converged.all()
    torch.testing.assert_close(solution.point, root, atol=3e-5, rtol=0)
    assert solution.operator_calls < 450


@both_dtypes
@pytest.mark.parametrize(("batch", "dimension", "curved"), [(32, 60, False), (128, 140, True)])
def test_the_gradient_solves_the_system_on_the_free_coordinates(dtype, batch, dimension, curved):
    matrix, offset, point = planted(batch, dimension, dtype)
    bend = 0.3 * curved
    offset = (offset - bend * point.tanh()).requires_grad_()
    upstream = normal(batch, dimension, seed=4).to(dtype) * torch.logspace(-9, 9, batch, dtype=dtype)[:, None]
    upstream[1] = 0
    problem = Inclusion(lambda z: z @ matrix.T + bend * z.tanh() + offset, NonNegative())
    torchpp.solve(problem, torch.zeros_like(point)).point.backward(upstream)

    free = (point > 0).double()
    jacobian = matrix.double() + torch.diag_embed(bend / point.double().cosh() ** 2)
    system = free.unsqueeze(-1) * jacobian.mT * free.unsqueeze(-2) + torch.diag_embed(1 - free)
    expected = -torch.linalg.solve(system, free * upstream)
    error = (offset.grad - expected).norm(dim=-1)
    assert (error <= digits(dtype)["atol"] * expected.norm(dim=-1)).all()


def test_the_gradient_reaches_the_bounds_of_a_box():
    matrix, offset, _ = planted(32, 14)

    def total(upper):
        return (
            torchpp.solve(Inclusion(Affine(matrix, offset), Box(0.0, upper)), tol=1e-11).point.square().sum()
        )

    assert torch.autograd.gradcheck(total, torch.tensor(0.7, dtype=torch.float64, requires_grad=True))


def test_a_hook_on_a_linear_module_is_not_bypassed():
    module = MonotoneLinear(16, modulus=1.0, dtype=torch.float64).requires_grad_(False)
    module.register_forward_hook(lambda _, inputs, output: output + inputs[0].tanh())
    point = torchpp.solve(Inclusion(module), normal(32, 16)).point
    assert module(point).abs().max() < 1e-6


def rotated(dimension, stiffness, soft, dtype):
    turn, spectrum = (
        torch.linalg.qr(normal(dimension, dimension)).Q,
        torch.linspace(0.5, 1, dimension).double(),
    )
    spectrum = stiffness * spectrum
    spectrum[:soft] = 1
    matrix, root = (turn * spectrum @ turn.T).to(dtype), normal(dimension, seed=1).to(dtype)
    offset = matrix @ root
    return Inclusion(lambda z: z @ matrix.T - offset), root


@both_selections
@pytest.mark.parametrize(("dimension", "soft"), [(16, 1), (60, 1), (60, 30), (300, 1)])
def test_a_soft_direction_that_is_no_coordinate_is_solved_too(dimension, soft, select):
    problem, root = rotated(dimension, 1e9, soft, torch.float64)
    solution = torchpp.solve(problem, 0 * root, select=select)
    assert solution.converged
    assert (solution.point - root).norm() < 1e-4


def test_a_soft_direction_is_found_in_a_large_problem():
    soft, root = normal(20_000) / normal(20_000).norm(), normal(20_000, seed=1)

    def F(z):
        return 1e9 * (z - root) - (1e9 - 1e3) * ((z - root) @ soft) * soft

    solution = torchpp.solve(Inclusion(F), root + 1e-2 * soft + 1e-2, select="any")
    assert solution.converged
    assert (solution.point - root).norm() < 1e-4


@pytest.mark.parametrize(("dimension", "soft"), [(8, 1), (16, 1), (60, 30), (300, 1)])
def test_float32_cannot_resolve_a_direction_that_is_a_million_times_softer(dimension, soft):
    problem, root = rotated(dimension, 1e6, soft, torch.float32)
    with pytest.warns(ConvergenceWarning):
        assert torchpp.solve(problem, 0 * root, select="any").status == Status.PRECISION_LIMIT


@pytest.mark.parametrize(("dimension", "rank"), [(8, 7), (16, 3), (60, 59), (100, 50)])
def test_float32_still_tells_a_flat_direction_from_a_soft_one(dimension, rank):
    rows = torch.linalg.qr(normal(dimension, rank)).Q.float()
    matrix, root = rows @ rows.T, normal(dimension, seed=1).float()
    offset = matrix @ root
    solution = torchpp.solve(Inclusion(lambda z: z @ matrix - offset), 0 * root, select="any")
    assert solution.converged
    torch.testing.assert_close(solution.point @ matrix, offset, atol=1e-4, rtol=0)
