import pytest
import torch
from torch.testing import assert_close

from tests.problems.constrained.programs import doubles, normal, planted, polyhedron, transport_rows
from torchpp import Inclusion, solve
from torchpp.operators import Affine
from torchpp.sets import Intersection, NonNegative, Polyhedron, Sublevel


def assert_matches_differences(outputs, data, step=1e-6, tolerance=1e-5):
    """Along a random direction in each entry of `data`, for random weights on each output."""

    def loss(data):
        return sum((each * normal(*each.shape, seed=k)).sum() for k, each in enumerate(outputs(data)))

    leaves = {name: each.clone().requires_grad_() for name, each in data.items()}
    gradients = torch.autograd.grad(loss(leaves), list(leaves.values()))
    for (name, each), gradient in zip(data.items(), gradients, strict=True):
        direction = normal(*each.shape, seed=9)
        above, below = (loss(data | {name: each + sign * step * direction}) for sign in (1, -1))
        expected = (above - below) / (2 * step)
        assert_close((gradient * direction).sum(), expected, atol=tolerance, rtol=tolerance, msg=name)


def point_and_multipliers(solution):
    assert solution.converged.all()
    return solution.point, *(solution.multipliers[name] for name in ("A", "A_eq", "lower"))


@pytest.mark.parametrize(("n", "m", "batch"), [(8, 6, ()), (8, 6, (3,)), (40, 30, (40,))])
@pytest.mark.parametrize("form", ["affine", "function"])
def test_the_point_and_the_multipliers_follow_all_the_data(n, m, batch, form):
    def outputs(data):
        F = Affine(data["M"], data["q"])
        F = F if form == "affine" else lambda z: z @ data["M"].T + data["q"] + 0.05 * z.tanh()
        return point_and_multipliers(solve(Inclusion(F, polyhedron(data))))

    assert_matches_differences(outputs, planted(n, m, *batch, skew=0.3)[0])


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_sparse_values_have_gradients(layout):
    whole, _, _ = planted(200, 60, density=0.02)
    patterns = {name: whole[name].to_sparse() for name in ("M", "A", "A_eq")}

    def outputs(values):
        data = whole | {
            name: torch.sparse_coo_tensor(each.indices(), values[name], each.shape, check_invariants=True)
            .coalesce()
            .to_sparse(layout=layout)
            for name, each in patterns.items()
        }
        return point_and_multipliers(solve(Inclusion(Affine(data["M"], data["q"]), polyhedron(data))))

    assert_matches_differences(outputs, {name: each.values() for name, each in patterns.items()})


def test_a_curved_constraint_and_its_multiplier_have_gradients():
    def outputs(data):
        curved = Sublevel(lambda z: (data["weights"] * z**4).sum(-1, keepdim=True) - data["radius"])
        problem = Inclusion(lambda z: (z - data["target"]).sinh(), Intersection(NonNegative(3), curved))
        solution = solve(problem)
        return solution.point, solution.multipliers[1]["g"]

    data = {"target": doubles([2, 1.5, -1]), "weights": doubles([1, 2, 3]), "radius": doubles([0.7])}
    assert_matches_differences(outputs, data)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_the_nearest_of_many_solutions_follows_the_anchor_and_the_marginals(batch):
    rows, cost = transport_rows(4)[:-1], (torch.arange(16) % 5 == 0).double()

    def outputs(data):
        plans = Polyhedron(A_eq=rows, b_eq=data["marginals"], lower=0)
        solution = solve(Inclusion(Affine(torch.zeros(16, 16).double(), cost), plans), data["anchor"])
        assert solution.converged.all()
        return [solution.point]

    assert_matches_differences(
        outputs, {"anchor": 0.4 * normal(*batch, 16), "marginals": 1 + 0.1 * normal(7)}
    )


def test_the_nearest_point_of_a_curved_set_of_solutions_follows_the_anchor():
    def outputs(data):
        disc = Sublevel(lambda z: (z[..., :2] ** 4).sum(-1) - data["radius"], shape=3)
        solution = solve(Inclusion(lambda z: (z - 1) * doubles([0, 0, 1]), disc), data["anchor"])
        assert solution.converged
        return [solution.point]

    assert_matches_differences(outputs, {"anchor": doubles([2, 1, 0]), "radius": doubles(1.0)}, 1e-4, 1e-3)


def test_float32_gradients_agree_with_float64():
    gradients = []
    for dtype in (torch.float32, torch.float64):
        data = {name: each.to(dtype).requires_grad_() for name, each in planted(20, 15, 8)[0].items()}
        point = solve(Inclusion(Affine(data["M"], data["q"]), polyhedron(data))).point
        gradients.append(
            [each.float() for each in torch.autograd.grad(point.square().sum(), [*data.values()])]
        )
    assert_close(*gradients, atol=1e-2, rtol=1e-3)
