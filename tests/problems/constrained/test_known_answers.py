import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from torch.testing import assert_close

from experiments.benchmarks import constraints_problems as problems
from experiments.published_programs import FOLDER
from tests.problems.constrained.programs import doubles, normal, planted, polyhedron, transport_rows
from torchpp import Game, Inclusion, solve
from torchpp.operators import Affine
from torchpp.sets import (
    Ball,
    CappedSimplex,
    Intersection,
    NonNegative,
    Polyhedron,
    Product,
    SecondOrderCone,
    Simplex,
    Sublevel,
)

both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


@pytest.mark.parametrize("left_out", [{}, {"A": None, "b": None}, {"A": [], "b": []}])
def test_a_polyhedron_needs_no_inequalities(left_out):
    segment = Polyhedron(**left_out, A_eq=[[1, 1]], b_eq=[1], lower=0)
    assert segment.project(torch.tensor([2.0, 0.0])).tolist() == [1, 0]


def test_many_capped_weights_project_alike_as_a_polyhedron():
    n, z = 60_000, normal(60_000)
    expected = z - optimize.brentq(lambda t: (z - t).clamp(0, 10 / n).sum().item() - 1, -9, 9, xtol=1e-15)
    rows = Polyhedron(A_eq=torch.ones_like(z)[None], b_eq=1, lower=0, upper=10 / n)
    for weights in (rows, CappedSimplex(n, 10 / n)):
        assert_close(weights.project(z), expected.clamp(0, 10 / n), atol=1e-13, rtol=0)


@both_dtypes
def test_a_curved_constraint_has_its_multiplier(dtype):
    target = torch.tensor([2, 2, -1], dtype=dtype)
    B = Intersection(NonNegative(3), Sublevel(lambda z: z.square().sum(-1, keepdim=True) - 1))
    solution = solve(Inclusion(lambda z: z - target, B), 0 * target)
    assert solution.converged
    assert_close(solution.point, torch.tensor([1, 1, 0], dtype=dtype) / math.sqrt(2))
    assert solution.multipliers[1]["g"].item() == pytest.approx(math.sqrt(2) - 0.5, rel=1e-5)


@pytest.mark.parametrize(("n", "m", "batch"), [(8, 6, ()), (8, 6, (2, 3)), (40, 45, (64,)), (240, 90, ())])
@pytest.mark.parametrize("form", ["dense", "sparse", "skew", "function"])
def test_the_planted_point_and_multipliers_are_found(n, m, batch, form):
    thin = form == "sparse"
    data, point, multipliers = planted(
        n, m, *batch, skew=form == "skew", density=min(1, 4 / n) if thin else 1
    )
    F = Affine(data["M"].to_sparse() if thin else data["M"], data["q"])
    problem = Inclusion(
        (lambda z: F(z) + (z - point) ** 3) if form == "function" else F, polyhedron(data, thin)
    )
    solution = solve(problem)
    assert solution.converged.all()
    assert solution.method == "InteriorPoint"
    assert solution.steps <= 30
    assert_close(solution.point, point, atol=1e-9, rtol=0)
    assert (solution.point[point == 0] == 0).all()
    assert_close({name: solution.multipliers[name] for name in multipliers}, multipliers, atol=1e-7, rtol=0)


@both_dtypes
def test_dependent_zero_and_badly_scaled_rows_change_nothing(dtype):
    data, point, _ = planted(12, 9)
    sizes = 10 ** torch.linspace(-6, 6, 9, dtype=torch.float64)
    data["A"] = torch.cat([data["A"] * sizes[:, None], data["A"][:2], 0 * data["A"][:1]])
    data["b"] = torch.cat([data["b"] * sizes, data["b"][:2], 0 * data["b"][:1]])
    data["A_eq"], data["b_eq"] = (torch.cat([data[name], 4 * data[name]]) for name in ("A_eq", "b_eq"))
    data = {name: each.to(dtype) for name, each in data.items()}
    solution = solve(Inclusion(Affine(data["M"], data["q"]), polyhedron(data)))
    assert solution.converged
    assert solution.point.dtype == dtype
    assert_close(solution.point.double(), point, atol=1e-4 if dtype == torch.float32 else 1e-10, rtol=0)


@both_dtypes
@pytest.mark.parametrize("form", ["affine", "function"])
def test_each_anchor_gets_its_nearest_transport_plan(dtype, form):
    n = 5
    rows, cost = transport_rows(n), (torch.arange(n * n) % 7 < 2).double()
    anchors, marginals = normal(4, n * n), torch.ones(2 * n, dtype=torch.float64)
    F = Affine(torch.zeros(n * n, n * n, dtype=dtype), cost.to(dtype))
    plans = Polyhedron(A_eq=rows.to(dtype).to_sparse(), b_eq=marginals.to(dtype), lower=0)
    solution = solve(Inclusion(F if form == "affine" else lambda z: F(z), plans), anchors.to(dtype))
    assert solution.converged.all()
    close = 5e-3 if dtype == torch.float32 else 1e-7
    for anchor, plan, bound in zip(anchors, solution.point.double(), solution.distance_bound, strict=True):
        # No plan of zero cost is nearer, to first order.
        limits = [(0, None if each == 0 else 0) for each in cost.tolist()]
        best = optimize.linprog(
            (plan - anchor).tolist(), None, None, rows.tolist(), marginals.tolist(), limits
        )
        assert (cost @ plan).item() == 0
        assert ((plan - anchor) @ plan).item() - best.fun <= close
        assert bound.item() == pytest.approx((plan - anchor).norm().item(), abs=close)


def test_f_is_called_only_inside_its_set():
    rows, gains = transport_rows(3), normal(9)

    def force(z):
        assert (z >= 0).all()
        assert ((z @ rows.T - 1).abs() < 1e-9).all()
        return 0.1 * z.log() - gains

    solution = solve(Inclusion(force, Polyhedron(A_eq=rows, b_eq=1, lower=0)))
    plan = (gains / 0.1).exp().view(3, 3)
    for _ in range(20_000):
        plan = (plan / plan.sum(1, keepdim=True)).T
    assert solution.converged
    assert_close(solution.point, plan.flatten(), atol=1e-7, rtol=0)


def test_f_is_called_only_inside_a_set_with_no_interior():
    def force(z):
        assert ((z.sum(-1) - 1).abs() < 1e-11).all()
        return (z - doubles([2, 0])).sinh()

    solution = solve(Inclusion(force, Polyhedron(doubles([[1, 1], [-1, -1]]), doubles([1, -1]))))
    assert solution.converged
    assert solution.point.tolist() == pytest.approx([1.5, -0.5])


def test_a_large_dense_jacobian_is_used_by_its_products():
    n = 3_000
    target, mix = normal(n).softmax(0) * n, normal(n, 3, seed=1) / n**0.5

    def force(z):
        return (z - target).tanh() + z - target + (z - target) @ mix @ mix.T + 1

    pairs = torch.sparse_coo_tensor(
        torch.stack([torch.arange(n) // 2, torch.arange(n)]), torch.ones_like(target), check_invariants=True
    )
    solution = solve(Inclusion(force, Polyhedron(A_eq=pairs, b_eq=pairs @ target, lower=0)), select="any")
    assert solution.converged
    assert solution.operator_calls < n
    assert_close(solution.point, target, atol=1e-7, rtol=0)


def test_a_jacobian_that_leaves_its_blocks_is_followed():
    n, first = 3_000, torch.arange(3_000) == 0
    target = 3 + normal(n).tanh()

    def force(z):
        blocks = (z - target).unflatten(-1, (-1, 3)).sum(-1).repeat_interleave(3, -1)
        coupling = 1e3 * (z[..., :1] - z[..., -1:] - 20).relu() ** 2
        return z - target + blocks + coupling * (first.double() - first.flip(0).double()) - 90 * first

    rows = Polyhedron(torch.eye(2, n, dtype=torch.float64).to_sparse(), 100, lower=0)
    solution = solve(Inclusion(force, rows), select="any")
    assert solution.converged
    assert solution.steps <= 40
    assert_close(solution.point, (solution.point - force(solution.point)).relu(), atol=1e-7, rtol=0)


def test_players_share_a_curved_constraint():
    losses = [lambda x, y: (x - 3).square().sum(-1), lambda x, y: (y - 4).square().sum(-1)]
    for shared in (Ball(), Sublevel(lambda z: z.square().sum(-1) - 1)):
        solution = solve(Game(losses, [NonNegative(1), NonNegative(1)], shared=shared))
        assert solution.converged
        assert solution.point.tolist() == pytest.approx([0.6, 0.8])


def test_a_product_names_the_multipliers_of_each_factor():
    B = Product(Polyhedron(doubles([[1, 1]]), doubles([1])), NonNegative(1))
    multipliers = solve(Inclusion(Affine(torch.eye(3).double(), doubles([-2, -2, 5])), B)).multipliers
    assert multipliers[0]["A"].tolist() == pytest.approx([1.5])


def test_a_solution_as_the_start_needs_no_step():
    data, _, _ = planted(12, 9, skew=1)
    problem = Inclusion(Affine(data["M"], data["q"]), polyhedron(data))
    assert solve(problem, start=solve(problem)).steps == 0


@pytest.mark.cpu
def test_a_linear_program_agrees_with_highs():
    random = np.random.default_rng(0)
    A = sparse.random(150, 300, 0.03, rng=random, format="csr") + sparse.eye(150, 300)
    b, cost = A @ random.uniform(size=300), random.normal(size=300)
    F = Affine(sparse.csr_matrix((300, 300)), torch.tensor(cost))
    solution = solve(Inclusion(F, Polyhedron(A, b, lower=0, upper=2)))
    expected = optimize.linprog(cost, A, b, bounds=(0, 2))
    assert solution.converged
    assert solution.point.numpy() == pytest.approx(expected.x, abs=1e-8)
    assert solution.multipliers["A"].numpy() == pytest.approx(-expected.ineqlin.marginals, abs=1e-8)


@pytest.mark.cpu
@pytest.mark.parametrize(
    "problem",
    [
        *(problems.mean_field(6, 15, kind) for kind in ("symmetric", "non-symmetric", "nonlinear")),
        problems.market(100, 30),
        problems.transport(60),
    ],
    ids=["mean field", "non-symmetric", "nonlinear", "market", "transport"],
)
def test_small_versions_of_the_benchmarks(problem):
    solution = solve(problem.state(), getattr(problem, "anchor", None))
    assert solution.converged
    assert problem.error(solution.point) < 1e-8


@pytest.mark.cpu
@pytest.mark.skipif(not FOLDER.is_dir(), reason="the Maros–Mészáros programs are not in ../shared/data")
@pytest.mark.parametrize("name", ["DUALC1", "DUALC8", "PRIMALC1", "HS268"])
def test_published_programs_reach_their_value(name):
    program = problems.maros_meszaros(name)
    solution = solve(program.state())
    assert solution.converged
    assert program.error(solution.point) < 1e-6


@pytest.mark.cpu
@pytest.mark.skipif(not FOLDER.is_dir(), reason="the Maros–Mészáros programs are not in ../shared/data")
@pytest.mark.parametrize("name", ["QCAPRI", "QSTANDAT"])
def test_the_units_of_a_sparse_programs_variables_do_not_matter(name):
    program = problems.maros_meszaros(name)
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, len(program.q))
    U = sparse.diags(units)
    matrices = {"P": U @ program.P @ U, "A": program.A @ U, "A_eq": program.A_eq @ U}
    bounds = {"lower": program.lower / units, "upper": program.upper / units}
    solution = solve(replace(program, q=units * program.q, **matrices, **bounds).state(), select="any")
    assert solution.converged
    assert solution.steps <= 50
    assert program.error(solution.point.numpy() * units) < 1e-6


@pytest.mark.cpu
def test_no_equilibrium_of_a_crowd_is_nearer_to_first_order():
    game, anchor = problems.mean_field(5, 8), normal(1000)
    solution = solve(game.state(), anchor)
    plan, d = solution.point.numpy(), 1000
    assert solution.converged
    assert game.error(plan) < 1e-10
    # The equilibria have the same mass on each cell, and the same cost.
    mass = sparse.kron(sparse.identity(d // 5), np.ones((1, 5)))
    same = sparse.vstack([game.A_eq, mass, game.cost[None]])
    best = optimize.linprog(plan - anchor.numpy(), A_eq=same, b_eq=same @ plan)
    assert (plan - anchor.numpy()) @ plan - best.fun < 1e-5
    assert np.linalg.norm(solve(game.state(), -anchor).point.numpy() - plan) > 0.1


@both_dtypes
@pytest.mark.parametrize("ridge", [0, 1])
def test_losses_of_weighted_sums_are_followed_when_they_gain_other_terms(dtype, ridge):
    weights, goal = normal(12, 10).to(dtype), normal(12, 1, seed=1).to(dtype)

    def force(z):
        miss = (z.unflatten(-1, (12, 10)) * weights).sum(-1, keepdim=True) - 30 * goal
        return (weights * miss.asinh()).flatten(-2) + ridge * (z - 1).relu() ** 2

    rows = Polyhedron(torch.eye(2, 120, dtype=dtype).to_sparse(), 100, lower=0, upper=2)
    solution = solve(Inclusion(force, rows), select="any")
    assert solution.converged
    moved = (solution.point - force(solution.point)).clamp(0, 2)
    assert_close(solution.point, moved, atol=1e-7 if dtype == torch.float64 else 1e-3, rtol=0)


def test_a_cone_is_a_row_and_has_a_gradient():
    target = doubles([1, 3, 4]).requires_grad_()
    B = Intersection(SecondOrderCone(3), Polyhedron(doubles([[1, 0, 0]]), doubles([2])))
    solution = solve(Inclusion(lambda z: z - target, B))
    assert (solution.converged, solution.method) == (True, "InteriorPoint")
    assert solution.point.tolist() == pytest.approx([2, 1.2, 1.6])
    assert solution.multipliers[1]["A"].tolist() == pytest.approx([2])
    # The second coordinate is 2·a/‖(a, b)‖.
    assert torch.autograd.grad(solution.point[1], target)[0].tolist() == pytest.approx([0, 0.256, -0.192])


def test_a_solution_at_the_apex_of_a_cone_is_found():
    B = Intersection(SecondOrderCone(3), Polyhedron(doubles([[1, 0, 0]]), doubles([2])))
    solution = solve(Inclusion(Affine(torch.eye(3).double(), doubles([9, 3, 4])), B))
    assert solution.converged
    assert solution.point.tolist() == pytest.approx([0, 0, 0], abs=1e-9)


def test_a_centre_that_projects_on_a_kink_is_no_obstacle():
    cone = Sublevel(lambda z: z[..., 1:].norm(dim=-1) + z[..., 0], shape=3)
    solution = solve(Inclusion(Affine(torch.eye(3).double(), doubles([1, -3, -4])), cone))
    assert solution.converged
    assert solution.point.tolist() == pytest.approx([-3, 1.8, 2.4])


@pytest.mark.cpu
def test_many_simplices_are_rows_where_f_is_flat_on_them():
    market = problems.market(40, 25)
    values, budgets = torch.tensor(market.utilities.T), torch.tensor(market.budgets)
    goods = Simplex((25, 40))
    solution = solve(
        Inclusion(lambda z: -budgets * values / (z * values).sum(-2, True), goods, shape=(25, 40))
    )
    assert (solution.converged, solution.method) == (True, "InteriorPoint")
    assert market.error(solution.variables.T.flatten()) < 1e-9
    assert solve(Inclusion(lambda z: z - values, goods, shape=(25, 40))).method == "Newton"
