import pytest
import torch

import torchpp
from tests.methods.newton.cases import face, normal, vector
from torchpp.sets import Ball, Box, Simplex
from torchpp.terms import L1Norm

BOX = Box(-1.0, 1.0)


@pytest.mark.parametrize(("dimension", "rank"), [(6, 2), (50, 20), (300, 100), (1100, 30)])
def test_finds_the_nearest_point_of_a_face(dimension, rank):
    case = face(dimension, rank)
    solution = torchpp.solve(torchpp.Inclusion(case.F, BOX), case.anchor)
    distance = (case.nearest - case.anchor).norm()
    assert solution.method == "Newton"
    assert (solution.point - case.nearest).norm() < 1e-5
    assert solution.operator_calls < 2000
    assert distance - 1e-4 < solution.distance_bound <= distance + 1e-12


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize("select", ["nearest", "any"])
def test_scaling_the_operator_gives_the_same_point(factor, select):
    case = face(50, 20)
    plain, scaled = (
        torchpp.solve(torchpp.Inclusion(lambda z, c=c: c * case.F(z), BOX), case.anchor, select=select)
        for c in (1, factor)
    )
    assert (plain.point - scaled.point).norm() < 1e-6
    assert scaled.scale / plain.scale == pytest.approx(factor, rel=1e-3)


@pytest.mark.parametrize("select", ["nearest", "any"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_bound_never_exceeds_the_true_distance(select, dtype):
    case = face(50, 20)
    distance = (case.nearest - case.anchor).norm()
    problem = torchpp.Inclusion(case.F, BOX)
    for start in (None, case.other):
        for report in torchpp.iterate(problem, case.anchor.to(dtype), select=select, start=start):
            assert report.distance_bound <= distance * (1 + 8 * torch.finfo(dtype).eps)
        assert report.status == torchpp.Status.CONVERGED


def test_float32_finds_the_nearest_point():
    case = face(50, 20)
    solution = torchpp.solve(torchpp.Inclusion(case.F, BOX), case.anchor.float())
    assert solution.point.dtype == solution.v.dtype == torch.float32
    assert (solution.point - case.nearest).norm() < 1e-2


def test_a_start_at_another_solution_does_not_change_the_answer():
    case = face(50, 20)
    problem = torchpp.Inclusion(case.F, BOX)
    close = case.nearest.lerp(case.other, 1e-4)
    for start in (case.other, close, torchpp.solve(problem, case.anchor + 1e-3 * normal(50))):
        assert (torchpp.solve(problem, case.anchor, start=start).point - case.nearest).norm() < 1e-5


def test_the_earlier_solution_for_this_anchor_stops_at_the_first_check():
    case = face(50, 20)
    problem = torchpp.Inclusion(case.F, BOX)
    assert torchpp.solve(problem, case.anchor, start=torchpp.solve(problem, case.anchor)).steps == 0


def test_an_unreachable_tolerance_keeps_the_nearest_point():
    case = face(50, 20)
    with pytest.warns(torchpp.ConvergenceWarning, match="rounding"):
        solution = torchpp.solve(torchpp.Inclusion(case.F, BOX), case.anchor, tol=1e-20)
    assert solution.status == torchpp.Status.PRECISION_LIMIT
    assert (solution.point - case.nearest).norm() < 1e-5
    assert solution.steps < 100


@pytest.mark.parametrize(
    ("F", "B", "anchor", "expected"),
    [
        (None, Simplex(3), (2, 1.5, 0), (0.75, 0.25, 0)),
        (None, Ball(), (3, 4), (0.6, 0.8)),
        (None, L1Norm(), (3, -4), (0, 0)),
        (None, None, (3, -4), (3, -4)),
        (lambda z: vector(1, 1, 2).expand_as(z), Simplex(3), (0.5, 0.1, 0.4), (0.7, 0.3, 0)),
        (lambda z: z - z.clamp(-1, 1), None, (5, 0.5), (1, 0.5)),
    ],
)
def test_flat_operators_give_a_projection_of_the_anchor(F, B, anchor, expected):
    solution = torchpp.solve(torchpp.Inclusion(F, B), vector(*anchor))
    assert (solution.point - vector(*expected)).norm() < 1e-6
    assert solution.steps < 30


def test_a_game_with_clones_given_as_an_operator():
    payoffs = torch.tensor([[0, 0, -1, 1], [0, 0, -1, 1], [1, 1, 0, -1], [-1, -1, 1, 0]], dtype=torch.float64)
    problem = torchpp.Inclusion(lambda z: -z @ payoffs.T, Simplex(4))
    solution = torchpp.solve(problem, vector(0.4, 0.3, 0.2, 0.1))
    assert (solution.point - vector(1 / 6 + 0.05, 1 / 6 - 0.05, 1 / 3, 1 / 3)).norm() < 1e-6
