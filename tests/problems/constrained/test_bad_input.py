import pytest
import torch

from tests.problems.constrained.programs import doubles, normal, planted, polyhedron, transport_rows
from torchpp import ConvergenceWarning, Inclusion, Status, solve
from torchpp._linalg import fill
from torchpp.operators import Affine
from torchpp.sets import Box, Intersection, Polyhedron, Sublevel

both_forms = pytest.mark.parametrize(
    "form", [lambda F: F, lambda F: lambda z: F(z)], ids=["affine", "function"]
)


def identity(n):
    return Affine(torch.eye(n, dtype=torch.float64))


@both_forms
def test_contradictory_rows_are_named_with_their_mismatch(form):
    A, b = doubles([[0, 0, 1], [1, 1, 0], [0, 0, -1], [-1, -1, 0]]), doubles([5, 1, 5, -1.25])
    with pytest.raises(ValueError, match=r"inequalities \[1, 3\]. The mismatch is 0.25"):
        solve(Inclusion(form(identity(3)), Polyhedron(A.to_sparse(), b)))


def test_the_empty_element_of_a_batch_is_named():
    rows = Polyhedron(A_eq=doubles([[1, 1]]).to_sparse(), b_eq=doubles([[1], [3], [2]]), lower=0, upper=1)
    with pytest.raises(ValueError, match=r"at index 1: .*equations \[0\] and upper bounds \[0, 1\]"):
        solve(Inclusion(identity(2), rows))


def test_a_curved_constraint_that_misses_the_box_is_named():
    apart = Intersection(Box(2, 3, shape=2), Sublevel(lambda z: z.square().sum(-1) - 1))
    with pytest.raises(ValueError, match=r"curved constraints \[0\] and lower bounds"):
        solve(Inclusion(identity(2), apart))


@pytest.mark.parametrize("sparse", [False, True])
def test_marginals_that_differ_by_float32_rounding_give_their_mismatch(sparse):
    rows, supply, demand = transport_rows(10), normal(10).softmax(0), normal(10, seed=1).softmax(0)
    marginals = torch.cat([supply, demand * (1 + 1.5e-8)])
    rows, F = rows.to_sparse() if sparse else rows, Affine(torch.zeros(100, 100).double(), normal(100))
    with pytest.raises(ValueError, match=r"mismatch is 1\.5e-08"):
        solve(Inclusion(F, Polyhedron(A_eq=rows, b_eq=marginals, lower=0)))


@both_forms
def test_an_unbounded_problem_diverges_and_its_neighbour_converges(form):
    F = Affine(torch.zeros(2, 2).double(), doubles([[-1, 0], [1, 1]]))
    with pytest.warns(ConvergenceWarning):
        solution = solve(
            Inclusion(form(F), Polyhedron(doubles([[1, -1]]), doubles([1]), lower=0)), 0 * normal(2, 2)
        )
    assert solution.status.tolist() == [Status.DIVERGED, Status.CONVERGED]
    assert solution.steps < 100


@both_forms
@pytest.mark.parametrize(
    ("limit", "status"), [("max_seconds", Status.MAX_SECONDS), ("max_steps", Status.MAX_STEPS)]
)
def test_a_limit_ends_the_solve(form, limit, status):
    rows = Polyhedron(A_eq=transport_rows(12).to_sparse(), b_eq=1, lower=0)
    F = Affine(torch.zeros(144, 144).double(), normal(144))
    with pytest.warns(ConvergenceWarning):
        solution = solve(Inclusion(form(F), rows), **{limit: 2 * (limit == "max_steps")})
    assert solution.status == status
    assert solution.steps <= 2


def test_an_operator_that_is_not_monotone_is_reported():
    square = Polyhedron(doubles([[1, 1]]), doubles([1]), lower=-1, upper=1)
    with pytest.warns(Warning, match="not monotone"):
        solve(Inclusion(Affine(-torch.eye(2).double(), doubles([0.1, 0.2])), square))


def test_a_factorisation_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(fill, "available_memory", lambda: 10**5)
    monkeypatch.setattr(fill, "ALWAYS_FITS", 0)
    data, _, _ = planted(600, 300, density=0.005)
    with pytest.raises(MemoryError, match="would not fit in memory"):
        solve(Inclusion(Affine(data["M"].to_sparse(), data["q"]), polyhedron(data, sparse=True)))


def test_a_kink_in_g_at_the_solution_is_named_and_the_best_point_kept():
    diamond = Sublevel(lambda z: z.abs().sum(-1) - 1.5, shape=3)
    with pytest.warns(ConvergenceWarning, match="absolute value in g as several rows"):
        solution = solve(Inclusion(Affine(torch.eye(3).double(), doubles([-2, -1, 0.2])), diamond))
    assert not solution.converged
    assert solution.point.isfinite().all()
