"""A known modulus: one solution, a true bound on the error, and a report if it is false."""

import numpy as np
import pytest
import scipy.sparse
import torch

from torchpp import ConvergenceWarning, Inclusion, Solution, methods, solve
from torchpp.operators import Affine, ConvexGradient, Gradient, MonotoneLinear, MonotoneNetwork
from torchpp.operators._base import modulus_of
from torchpp.sets import Box, NonNegative, Polyhedron


def planted(dtype, decades=1, d=20, batch=4):
    """M, b and the solution on z ≥ 0. Quarters and small integers keep b exact in float32."""
    generator = torch.Generator().manual_seed(0)
    skew = torch.randint(-2, 3, (d, d), generator=generator) / 4
    matrix = (torch.diag(torch.logspace(0, decades, d).round()) + skew - skew.T).to(dtype)
    signed = torch.randint(-3, 4, (batch, d), generator=generator).to(dtype)
    solution = signed.clamp(min=0)
    return matrix, solution @ matrix.T + signed.clamp(max=0), solution


@pytest.mark.filterwarnings("ignore::torchpp.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("decades", [1, 4])
@pytest.mark.parametrize("limits", [{}, {"max_steps": 1}, {"method": methods.Tseng(), "max_steps": 30}])
def test_the_error_bound_holds_converged_or_not(dtype, decades, limits):
    matrix, b, exact = planted(dtype, decades)
    problem = Inclusion(lambda z: z @ matrix.T - b, NonNegative(), modulus=1)
    solution = solve(problem, torch.zeros_like(b), **limits)
    assert solution.error_bound.isfinite().all()
    assert ((solution.point - exact).norm(dim=-1) <= solution.error_bound).all()
    assert (solution.distance_bound <= exact.norm(dim=-1)).all()
    if not limits and decades == 1:
        assert (solution.error_bound <= 300 * (1e-5 if dtype == torch.float32 else 1e-8)).all()


def test_a_unique_solution_needs_no_search_for_the_nearest():
    matrix, b, _ = planted(torch.float64)
    problem = Inclusion(Affine(matrix, -b), NonNegative())
    nearest, first = solve(problem), solve(problem, select="any")
    assert nearest.converged.all()
    assert nearest.operator_calls == first.operator_calls
    assert ((nearest.point - nearest.anchor).norm(dim=-1) - nearest.distance_bound).max() < 1e-5


def test_built_in_operators_and_their_sums_know_their_modulus():
    matrix = torch.tensor([[2.0, 4.0], [-2.0, 2.0]])  # The symmetric part has eigenvalues 1 and 3.
    network = MonotoneNetwork(2, context_size=1, modulus=0.25).given(torch.ones(3, 1))
    for operator, modulus in [
        (Affine(matrix), 1),
        (Affine(matrix.to_sparse(), 1.0), 1),
        (Affine(matrix.to_sparse().requires_grad_()), 1),
        (Affine(scipy.sparse.csr_array(matrix.numpy())), 1),
        (Affine(torch.stack([matrix, 2 * matrix])), [1, 2]),
        (network + ConvexGradient(2, modulus=0.5) - torch.ones(2), 0.75),
        (torch.tensor([2.0, 4.0]) * MonotoneLinear(2, modulus=0.5), [1, 2]),
        (MonotoneLinear(2, modulus=4) + Affine(-matrix), 1),
    ]:
        np.testing.assert_allclose(modulus_of(operator), modulus, rtol=1e-10)


def test_the_users_code_in_an_operator_leaves_its_modulus_unknown():
    class Weaker(MonotoneLinear):
        def forward(self, z, context=None):
            return super().forward(z) - z

    hooked = MonotoneLinear(2, modulus=1)
    hooked.register_forward_hook(lambda module, inputs, output: output - inputs[0])
    concave = Gradient(lambda z: -z.square().sum(-1) / 2)
    for operator in (Weaker(2, modulus=1), hooked, MonotoneLinear(2, modulus=1) + concave):
        assert solve(Inclusion(operator)).error_bound == torch.inf


def test_a_contradicted_modulus_is_reported_and_the_nearest_is_still_found(tmp_path):
    def F(z):
        return (z.sum(-1, keepdim=True) - 1).sinh().expand_as(z)

    problem, anchor = Inclusion(F, Box(-1.0, 1.25), modulus=50), torch.tensor([2.0, 0.0], dtype=torch.float64)
    for _ in range(2):
        with pytest.warns(ConvergenceWarning, match="modulus 50 is too large"):
            solution = solve(problem, anchor, start=[0.0, 0.0], checkpoint=tmp_path / "run")
        assert solution.converged
        assert solution.error_bound == torch.inf
        torch.testing.assert_close(solution.point.tolist(), [1.25, -0.25], atol=1e-5, rtol=0)


def test_constraints_as_rows_give_a_bound_too():
    target = torch.tensor([2.0, 0.5], dtype=torch.float64)
    simplex = Polyhedron(A_eq=[[1, 1]], b_eq=[1], lower=0)
    solution = solve(Inclusion(lambda z: z - target, simplex, modulus=1, domain="everywhere"))
    assert (solution.point - torch.tensor([1, 0])).norm() <= solution.error_bound < 1e-3


def test_the_bound_is_saved(tmp_path):
    solution = solve(Inclusion(Affine([[2.0]], [-1.0])))
    solution.save(tmp_path / "answer")
    assert Solution.load(tmp_path / "answer").error_bound == solution.error_bound < 1e-7


@pytest.mark.parametrize(
    ("modulus", "error"), [(-1, ValueError), (torch.nan, ValueError), (True, TypeError), ("1", TypeError)]
)
def test_a_bad_modulus_is_refused(modulus, error):
    with pytest.raises(error, match="modulus must be"):
        Inclusion(torch.tanh, modulus=modulus)
