import math

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from torch.testing import assert_close

import torchpp
from tests import reference
from torchpp.sets import (
    Affine,
    Box,
    HalfSpace,
    Intersection,
    NonNegative,
    Polyhedron,
    Product,
    Simplex,
    _active_set,
)


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def awkward_constraints(kind, rng):
    """Constraints of which about half pass through one point, with a redundant equation."""
    n, m = rng.integers(2, 8), 2 * rng.integers(1, 7)
    A, E, inside = rng.normal(size=(m, n)), rng.normal(size=(rng.integers(n), n)), rng.normal(size=n)
    if kind == "integer":
        A, E, inside = A.round(), E.round(), inside.round()
    elif kind == "nearly parallel":
        noise = 10.0 ** rng.integers(-14, -3) * A[1::2]
        A[1::2] = A[::2] * rng.choice([-1, 1], (m // 2, 1)) + noise
    elif kind == "badly scaled":
        A *= 10.0 ** rng.integers(-9, 9, (m, 1))
    elif kind == "through the origin":
        inside *= 0
    E = np.r_[E, E.sum(0, keepdims=True)]
    b = A @ inside + rng.random(m) * rng.integers(2, size=m) * np.linalg.norm(A, axis=1)
    below, above = rng.choice([0, 1, np.inf, np.inf], (2, n))
    return A, b, E, E @ inside, inside - below, inside + above


@pytest.mark.parametrize("kind", ["integer", "nearly parallel", "badly scaled", "through the origin"])
def test_degenerate_constraints_meet_the_kkt_conditions(kind):
    rng = np.random.default_rng(0)
    for _ in range(30):
        A, b, E, e, lower, upper = awkward_constraints(kind, rng)
        n = len(lower)
        z = rng.normal(size=(4, n)) * np.array([[0.1], [1], [100], [1e8]])
        x = Polyhedron(A, b, A_eq=E, b_eq=e, lower=lower, upper=upper).project(torch.tensor(z)).numpy()
        assert ((lower <= x) & (x <= upper)).all()
        rows, limits = np.r_[A, E, -E, -np.eye(n), np.eye(n)], np.r_[b, e, -e, -lower, upper]
        lengths = np.linalg.norm(rows, axis=1).clip(min=1e-30)
        rows, limits = rows / lengths[:, None], limits / lengths
        for point, answer in zip(z, x, strict=True):
            excess = (rows @ answer - limits) / (1 + abs(answer).max())
            assert excess.max() < 1e-12
            multipliers, misfit = nnls(rows[excess > -1e-11].T, point - answer, maxiter=10_000)
            assert misfit < 1e-12 * (1 + abs(point).max() + multipliers.sum())


@pytest.mark.parametrize(("n", "m", "distance"), [(200, 4, 100.0), (30, 60, 3.0)])
def test_a_large_polyhedron_matches_a_qp_solver_in_few_steps(n, m, distance, monkeypatch):
    rng = np.random.default_rng(1)
    A, b, z = rng.normal(size=(m, n)), 1 + rng.random(m), distance * rng.normal(size=(2, n))
    polyhedron = Polyhedron(A, b, A_eq=np.ones((1, n)), b_eq=1, lower=0, upper=0.5)
    faces, face = [], _active_set.ActiveFace
    monkeypatch.setattr(_active_set, "ActiveFace", lambda *arguments: faces.append(1) or face(*arguments))
    x = polyhedron.project(torch.tensor(z))
    assert len(faces) <= 12
    rows, limits = np.r_[np.ones((1, n)), A, -np.eye(n), np.eye(n)], np.r_[1, b, np.zeros(n), np.full(n, 0.5)]
    expected = [reference.project(point, rows, limits, equalities=1) for point in z]
    np.testing.assert_allclose(x.numpy(), expected, atol=1e-8)


def test_zero_rows_and_infinite_limits_constrain_nothing():
    line = Polyhedron([[0], [1]], [0, math.inf], A_eq=[[0]], b_eq=[0])
    z = vector(-3).requires_grad_()
    assert line.project(z).item() == -3
    assert torch.autograd.grad(line.project(z), z)[0].item() == 1
    solution = torchpp.solve(torchpp.Inclusion(lambda x: x + 1, line), select="any")
    assert_close(solution.point, vector(-1), atol=1e-6, rtol=0)


def test_repeated_rows_leave_the_derivatives_right():
    def project(z, a, b):
        return Polyhedron(torch.stack((a, 2 * a, 0 * a)), torch.stack((b, 2 * b, 0 * b))).project(z)

    inputs = vector(3, 1, 2), vector(1, 2, -0.5), torch.tensor(0.3).double()
    assert torch.autograd.gradcheck(project, [tensor.requires_grad_() for tensor in inputs])


def test_equations_that_depend_on_each_other_up_to_float32_rounding_count_once():
    rows = torch.tensor([[0.1, 0.7, 0.3], [0.9, -0.2, 0.6]])
    rows, z = torch.cat((rows, rows.sum(0, keepdim=True) / 3)), torch.tensor([5.0, -4.0, 1.0])
    limits = rows @ torch.tensor([0.3, 0.1, -0.7])
    expected = z - torch.linalg.pinv(rows[:2]) @ (rows[:2] @ z - limits[:2])
    assert_close(Affine(rows, limits).project(z), expected)
    assert_close(Polyhedron(torch.zeros(0, 3), 0, A_eq=rows, b_eq=limits).project(z), expected)
    assert_close(Polyhedron(torch.cat((rows, -rows)), torch.cat((limits, -limits))).project(z), expected)


@pytest.mark.parametrize("seed", [1, 4])
def test_rounding_a_redundant_equation_to_float32_hardly_moves_the_projection(seed):
    rng = np.random.default_rng(seed)
    E = rng.normal(size=(4, 20))
    E, A, inside = np.r_[E, E[:1] + E[1:2]], rng.normal(size=(24, 20)), rng.normal(size=20)
    b, z = A @ inside + rng.random(24) * (rng.random(24) < 0.5), torch.tensor(rng.normal(size=(6, 20)))
    below, above = (rng.choice([0, 1, np.inf, np.inf], 20) for _ in range(2))
    data = {"A": A, "b": b, "A_eq": E, "b_eq": E @ inside, "lower": inside - below, "upper": inside + above}
    rounded = {name: torch.tensor(value).float() for name, value in data.items()}
    assert_close(Polyhedron(**rounded).project(z), Polyhedron(**data).project(z), atol=1e-5, rtol=0)


def test_the_river_basin_equilibrium_is_a_fixed_point():
    shared = Polyhedron([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], [100, 100])
    feasible = Intersection(Product(NonNegative(1), NonNegative(1), NonNegative(1)), shared)
    x = vector(21.144796015, 16.027853447, 2.725962701)
    force = 0.01 * (x.sum() + x) - 3 + vector(0.10, 0.12, 0.15) + 2 * vector(0.01, 0.05, 0.01) * x
    assert_close(feasible.project(x - force), x, atol=1e-8, rtol=0)


def test_an_intersection_takes_any_length_sets_equations_and_other_intersections():
    simplex = Intersection(NonNegative(), Affine([[1, 1, 1]], 1))
    capped = Intersection(simplex, Box(-1, 0.6))
    assert_close(capped.project(vector(2, 0.1, -1)), vector(0.6, 0.4, 0))


def test_an_intersection_follows_the_training_of_its_parts():
    limit = torch.nn.Parameter(torch.tensor(0.2).double())
    both = Intersection(Simplex(2), HalfSpace([1, 0], limit))
    optimiser = torch.optim.SGD(both.parameters(), lr=0.1)
    for expected in (0.2, 0.3, 0.4):
        x = both.project(vector(1, 0))
        assert_close(x, vector(expected, 1 - expected))
        optimiser.zero_grad()
        x[1].backward()
        optimiser.step()


def test_the_default_anchor_keeps_away_from_the_bounds():
    assert_close(Polyhedron([[1, 1]], [1], lower=0)._flat_centre(vector(0, 0)), vector(0.5, 0.5))


def test_a_polyhedron_that_becomes_empty_raises():
    b = torch.nn.Parameter(vector(1, 1))
    interval = Polyhedron([[1], [-1]], b)
    b.data -= 2
    with pytest.raises(ValueError, match="is empty"):
        interval.project(vector(0))


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (Simplex(2), Simplex(3), "dimensions 2 and 3"),
        (NonNegative(), [0, 1], "argument 1 must be a set, not list"),
        (Simplex(2), Box(0, 0.4), r"no point satisfies equations \[0\] and upper bounds \[0, 1\]"),
        (Box([0, 0], 1), Box([0, 2], 3), "empty: lower is above upper at index 1"),
    ],
)
def test_a_bad_intersection_names_its_cause(a, b, message):
    with pytest.raises(ValueError, match=message):
        Intersection(a, b)
