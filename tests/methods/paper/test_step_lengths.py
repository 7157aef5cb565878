"""Backtracking, and constants that are given, wrong or computed."""

import pytest
import torch
from torch import nn

import torchpp
from tests.methods.paper.problems import Face, solve_unfinished, steps, vector
from torchpp import ConvergenceWarning, Inclusion, Status
from torchpp.methods import Extragradient, ForwardBackward, InertialTseng, ProximalPoint, Tseng
from torchpp.sets import Box, NonNegative

BACKTRACKING = [Tseng, Extragradient, InertialTseng]


def linear(rows):
    layer = nn.Linear(len(rows), len(rows), bias=False, device="meta")
    layer.weight = nn.Parameter(torch.tensor(rows, dtype=torch.float64))
    return layer


@pytest.mark.parametrize("method", BACKTRACKING)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_steps_adapt_to_the_operator(method, scale):
    face = Face.random(3, scale=scale)
    reports = steps(face.problem(), face.anchor, method(), 40, select="any")
    assert min(report.step_length for report in reports) > 0.1 / face.lipschitz
    assert sum(report.accepted for report in reports) >= 0.7 * len(reports)


@pytest.mark.parametrize("method", [*BACKTRACKING, ProximalPoint])
def test_no_global_lipschitz_constant_is_needed(method):
    solution = torchpp.solve(
        Inclusion(lambda z: z**3 + z - 2), vector(30), method=method(), select="any", atol=1e-6
    )
    assert solution.point.item() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("method", BACKTRACKING)
def test_a_constant_that_is_too_small_is_reported_and_not_trusted(method):
    problem, wrong = Inclusion(lambda z: 100 * (z - 1)), method(lipschitz=1)
    with pytest.warns(ConvergenceWarning, match="lipschitz=1 is too small"):
        solution = torchpp.solve(problem, vector(5), method=wrong, select="any")
    assert solution.converged
    assert solution.point.item() == pytest.approx(1)
    with pytest.warns(ConvergenceWarning, match="too small"):
        first, *_ = steps(problem, vector(5), wrong, 2, select="any")
    assert not first.accepted
    assert first.iterate == 5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", BACKTRACKING)
def test_a_constant_that_is_exact_passes_down_to_rounding(method, dtype):
    # A rotation stretches every direction by exactly L, so the test has no margin.
    turn = torch.tensor([[0, 3], [-3, 0]], dtype=dtype)
    near = 0.7 + 1e4 * torch.finfo(dtype).eps * torch.tensor([1, 2], dtype=dtype)
    problem = Inclusion(lambda z: (z - 0.7) @ turn)
    reports = steps(problem, near, method(lipschitz=3, sigma=0.6), 40, select="any", atol=1e-30)
    assert len(reports) > 3
    assert all(report.accepted and report.step_length == pytest.approx(0.2) for report in reports)


@pytest.mark.parametrize(
    "method", [Tseng(), Extragradient(), ProximalPoint(), ForwardBackward(cocoercivity=1)]
)
def test_the_operator_is_called_only_in_its_domain(method):
    def operator(z):
        assert (z >= 0).all()
        return (z + 1).log() - vector(-1, 1)

    solution = solve_unfinished(
        Inclusion(operator, NonNegative()), vector(-5, 4), method=method, max_steps=150
    )
    assert torch.allclose(solution.point, vector(0, torch.e - 1), atol=2e-2)


def test_a_jump_in_the_operator_is_named():
    with pytest.warns(ConvergenceWarning, match="discontinuous"):
        solution = torchpp.solve(
            Inclusion(lambda z: (z >= 0) * 2 - 1 + 0 * z), vector(1), method=Tseng(), max_steps=2000
        )
    assert solution.status == Status.DISCONTINUOUS


@pytest.mark.parametrize(
    "method", [Tseng(), Extragradient(), ProximalPoint(), ForwardBackward(cocoercivity=1)]
)
def test_an_operator_that_returns_nan_is_named(method):
    with pytest.warns(ConvergenceWarning, match="NaN"):
        solution = torchpp.solve(Inclusion(lambda z: z * torch.nan), vector(1), method=method, max_steps=200)
    assert solution.status == Status.NOT_FINITE


@pytest.mark.parametrize(
    ("rows", "cocoercivity"),
    [([[4, 0], [0, 1]], 1 / 4), ([[1, 1], [1, 1]], 1 / 2), ([[1, 2], [-2, 1]], 1 / 5)],
)
def test_cocoercivity_is_computed_for_a_linear_layer(rows, cocoercivity):
    (first,) = steps(Inclusion(linear(rows)), vector(1, 2), ForwardBackward(sigma=0.5), 1)
    assert first.step_length.item() == pytest.approx(2 * 0.5**2 * cocoercivity)


@pytest.mark.parametrize("rows", [[[0, 1], [-1, 0]], [[1, 0], [0, -1]], [[1, 1], [-1, 0]]])
def test_a_linear_layer_that_is_not_cocoercive_is_refused(rows):
    with pytest.raises(ValueError, match="this linear map is not"):
        torchpp.iterate(Inclusion(linear(rows)), vector(1, 2), method=ForwardBackward())


def test_a_false_cocoercivity_ends_the_solve_and_withdraws_the_bound():
    problem, method = Inclusion(lambda z: 3 * z, Box(-9, 9)), ForwardBackward(cocoercivity=1)
    with pytest.warns(ConvergenceWarning, match="not as cocoercive as stated"):
        solution = torchpp.solve(problem, vector(1, 2), method=method, max_steps=100)
    assert solution.status == Status.INVALID_STEP
    assert solution.distance_bound == 0


def test_a_true_cocoercivity_survives_cancellation_in_the_operator():
    anchor = torch.linspace(1e-4, 1e-2, 50)[:, None]
    problem = Inclusion(lambda z: z.sigmoid() - 0.5)
    assert torchpp.solve(
        problem, anchor, method=ForwardBackward(cocoercivity=4), max_steps=100
    ).converged.all()


@pytest.mark.parametrize(("method", "calls"), [(Tseng(), 2), (Extragradient(), 2), (ForwardBackward(), 1)])
def test_calls_of_the_operator_for_each_step(method, calls):
    problem = Inclusion(linear([[1, 2], [-2, 1]]))
    # Up to 100 steps share a check, which may call F too.
    short, long = (
        solve_unfinished(problem, vector(1, 2), method=method, max_steps=n, atol=1e-14) for n in (100, 101)
    )
    assert long.operator_calls - short.operator_calls == calls
