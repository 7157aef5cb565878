"""The projection on an intersection of sets that offer only their own projections."""

import math

import numpy as np
import pytest
import torch
from torch.autograd import grad, gradcheck
from torch.testing import assert_close

import torchpp
from tests.sets.test_against_clarabel import conic_resolvent, nonnegative, norm_below, psd, zero
from torchpp import sets
from torchpp.sets import _consensus_systems
from torchpp.sets._consensus import project_on_all

SPREAD = np.array([1e-4, 1e-2, 1, 1e2])
NORMAL = np.array([1, 0.2, -0.5, 0.1])


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def project(parts, z):
    return project_on_all([part._flat_project for part in parts], z)


def correlations(n):
    diagonal = np.eye(n, dtype=bool)
    return [
        sets.PSDCone(n),
        sets.Box(np.where(diagonal, 1, -np.inf), np.where(diagonal, 1, np.inf), shape=(n, n)),
    ]


def l1_ball(x, t, radius):
    return nonnegative(t - x, t + x, radius - t.sum())


PAIRS = {
    "correlations": (lambda: correlations(3), 9, 2, lambda x, t: [*psd(x), zero(x[::4] - 1)]),
    "L1Ball, Box": (
        lambda: [sets.L1Ball(1), sets.Box(-0.3, 0.5)],
        4,
        1,
        lambda x, t: [l1_ball(x, t, 1), nonnegative(x + 0.3, 0.5 - x)],
    ),
    "cone, half-space": (
        lambda: [sets.SecondOrderCone(4), sets.HalfSpace(NORMAL, 0.2)],
        4,
        3,
        lambda x, t: [norm_below(x[0], x[1:]), nonnegative(0.2 - NORMAL @ x)],
    ),
    "Spectraplex, Box": (
        lambda: [sets.Spectraplex(3), sets.Box(-0.1, 0.45)],
        9,
        1,
        lambda x, t: [*psd(x), zero(x[::4].sum() - 1), nonnegative(x + 0.1, 0.45 - x)],
    ),
    "badly scaled, three sets": (
        lambda: [sets.L1Ball(1.5), sets.Ball(1.2), sets.Box(-SPREAD, SPREAD)],
        4,
        300,
        lambda x, t: [l1_ball(x, t, 1.5), norm_below(1.2, x), nonnegative(x + SPREAD, SPREAD - x)],
    ),
}


@pytest.fixture(params=["dense", "Krylov"])
def linear_algebra(request, monkeypatch):
    if request.param == "Krylov":
        monkeypatch.setattr(_consensus_systems, "_DENSE_ROWS", 0)


def assert_optimal(parts, z, x, normals, tolerance):
    assert_close(x + sum(normals), z, atol=tolerance, rtol=0)
    for part, normal in zip(parts, normals, strict=True):
        assert_close(part._flat_project(x + normal), x, atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", PAIRS)
def test_agrees_with_a_conic_solver(name):
    build, dimension, scale, model = PAIRS[name]
    parts, z = build(), scale * noise(4, dimension)
    x, normals = project(parts, z)
    assert_optimal(parts, z, x, normals, 1e-12 * scale)
    for point, found in zip(z.numpy(), x.numpy(), strict=True):
        expected = conic_resolvent(lambda x, t: (0, model(x, t)), [], point, 1)
        np.testing.assert_allclose(found, expected, atol=2e-5, rtol=0)
    assert_close(project(parts, z.float())[0], x.float())


def test_a_large_matrix_meets_the_optimality_conditions():
    parts, z = correlations(20), noise(400)
    x, normals = project(parts, z)
    assert_optimal(parts, z, x, normals, 1e-12)
    assert (x[::21] == 1).all()


def test_a_degenerate_answer_keeps_ten_digits():
    # The answer has rank 1, and so has the normal of the cone.
    answer = torch.tensor([1.0, 0, 1]).double().outer(torch.tensor([1.0, 0, 1]).double())
    normal = torch.tensor([[-1.0, -2, 1], [-2, 0, 0], [1, 0, -1]]).double()
    x, _ = project([sets.PSDCone(3), sets.NonNegative()], (answer + normal).flatten())
    assert_close(x, answer.flatten(), atol=1e-10, rtol=0)


def test_a_far_point_keeps_the_answer_in_every_set():
    cone = sets.SecondOrderCone(4)
    x, _ = project([cone, sets.HalfSpace(NORMAL, 0.2)], 1e30 * noise(8, 4))
    assert_close(cone.project(x), x, atol=1e-11, rtol=0)


def test_a_far_point_lands_on_a_vertex():
    x, _ = project([sets.L1Ball(1), sets.Box(-0.3, 0.6)], 1e20 * torch.tensor([3.0, -2.0, 1.0]).double())
    assert x.tolist() == pytest.approx([0.6, -0.3, 0.1], abs=1e-12)


def test_sets_that_only_touch_give_their_common_point():
    x, _ = project([sets.L1Ball(1), sets.Box(0.25, 1)], noise(4))
    assert x.tolist() == pytest.approx([0.25] * 4, abs=1e-12)
    x, _ = project([sets.Ball(1), sets.HalfSpace([-1, 0], -1)], noise(2))
    assert x.tolist() == pytest.approx([1, 0], abs=1e-3)


def test_rounding_in_float32_data_does_not_part_the_sets():
    parts = [sets.L1Ball(1), sets.Box(torch.tensor(0.1), 1)]
    x, normals = project(parts, noise(10).float())
    assert_close(x, torch.full((10,), 0.1))
    assert normals[0].abs().max() < 100


def test_a_projection_that_needs_float32_gets_it():
    matrix = torch.eye(4) - 0.25
    x, _ = project_on_all([lambda z: z @ matrix, sets.L1Ball(1)._flat_project], torch.tensor([3.0, 0, 0, -1]))
    assert_close(x, torch.tensor([0.5, 0, 0, -0.5]))


def test_batches_broadcast_and_their_elements_stay_apart():
    radii, z = torch.tensor([0.5, 1.0, 9.0]).double(), noise(2, 1, 4)
    z[1, 0, 0] = math.nan
    with torch.inference_mode():
        x, normals = project([sets.Box(-0.3, 0.5), sets.L1Ball(radii)], z)
    assert x[1].isnan().all()
    for radius, found in zip(radii, x[0], strict=True):
        assert_close(found, project([sets.Box(-0.3, 0.5), sets.L1Ball(radius)], z[0, 0])[0])
    assert (normals[1][0, 2] == 0).all()
    assert project([sets.Box(0, 1), sets.L1Ball(1)], z[:0])[0].shape == (0, 1, 4)


@pytest.mark.parametrize(
    ("lower", "scale", "gap"), [(0.5, 1, "0.5"), (0.5, 1e8, "0.5"), (0.250001, 1, "2e-06")]
)
def test_sets_that_do_not_meet_are_refused_with_their_gap(lower, scale, gap):
    with pytest.raises(ValueError, match=f"at index 1 do not meet: a gap of {gap} remains"):
        project([sets.L1Ball([3, 1]), sets.Box(lower, 1)], scale * noise(4))


@pytest.mark.usefixtures("linear_algebra")
def test_derivatives_match_finite_differences():
    def outputs(z, trace, upper):
        x, normals = project([sets.Spectraplex(3, trace), sets.Box(-9, upper)], z)
        return torch.cat((x, *normals), -1)

    # Bounds on the diagonal alone leave the normals unique.
    inputs = [noise(2, 9), torch.tensor(1.0).double(), 9 - 8.55 * torch.eye(3).double().flatten()]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    tangents = [noise(*tensor.shape, 2)[..., 1] for tensor in inputs]
    found = outputs(*inputs)
    cotangent = torch.zeros_like(found, requires_grad=True)
    gradients = grad(found, inputs, cotangent, create_graph=True)
    (product,) = grad(gradients, cotangent, tangents, retain_graph=True)
    ahead, behind = (
        outputs(*(a + h * b for a, b in zip(inputs, tangents, strict=True))) for h in (1e-6, -1e-6)
    )
    assert_close(product, (ahead - behind) / 2e-6, atol=1e-7, rtol=0)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        grad(gradients[0].sum(), inputs)


@pytest.mark.usefixtures("linear_algebra")
def test_the_point_has_derivatives_where_the_normals_are_not_unique():
    def point(z, radius):
        return project([sets.L1Ball(radius), sets.L1Ball(radius), sets.Box(-0.3, 0.5)], z)[0]

    inputs = (noise(6) / 2).requires_grad_(), torch.tensor(1.5).double().requires_grad_()
    assert gradcheck(point, inputs, fast_mode=True)


class Both(sets.ConvexSet):
    def __init__(self, dimension, *parts):
        super().__init__()
        self.event_shape, self.parts = (dimension,), torch.nn.ModuleList(parts)

    def project(self, z):
        return project(self.parts, z)[0]


def test_a_variational_inequality_on_it_is_solved_and_differentiated():
    radius = torch.nn.Parameter(torch.tensor(1.0).double())
    matrix = torch.tensor([[1.0, 2, 0], [-2, 1, 1], [0, -1, 1]]).double()
    answer = torch.tensor([0.5, 0.3, -0.2]).double()
    # F there is minus the sum of a normal of the ball and one of the first bound.
    offset = -answer.sign() - torch.tensor([2.0, 0, 0])
    B = Both(3, sets.L1Ball(radius), sets.Box(-0.5, 0.5))
    solution = torchpp.solve(torchpp.Inclusion(lambda z: (z - answer) @ matrix.mT + offset, B))
    assert solution.converged
    assert_close(solution.point, answer, atol=1e-6, rtol=0)
    # On that face, x₂ − x₃ grows with the radius, and F₂ + F₃ = 2x₃ + constant stays as it is.
    assert grad(solution.point[1], radius)[0].item() == pytest.approx(1, abs=1e-5)
