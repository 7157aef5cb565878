"""The projection of the anchor on H ∩ W."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests import reference
from tests.methods.paper.problems import seeded
from torchpp.methods._paper.halfspaces import project_anchor


def project(x0, x, y, v, epsilon=0.0):
    x0, x, y, v, epsilon = (torch.tensor(np.array(a, float)).reshape(1, -1) for a in (x0, x, y, v, epsilon))
    point, weights = project_anchor(x0, x, y, v, epsilon)
    cut_weight, kept_weight = weights()
    assert cut_weight >= 0
    assert kept_weight >= -1e-12
    size = 1 + (cut_weight * v).norm().item()
    assert_allclose(x0 - point, cut_weight * v + kept_weight * (x0 - x), atol=1e-12 * size)
    return point[0].numpy()


def by_qp(x0, x, y, v, epsilon=0.0):
    # Measured from x, with unit normals: the QP solver's tolerances are absolute.
    rows, limits = np.array([v, x0 - x]), np.array([v @ (y - x) + epsilon, 0])
    lengths = np.linalg.norm(rows, axis=1)
    return x + reference.project(x0 - x, rows / lengths[:, None], limits / lengths)


def in_exact_arithmetic(*vectors):
    """The feasible point nearest x₀ among those of the four active sets."""
    x0, x, y, v = (np.array([Fraction(entry) for entry in a]) for a in vectors)
    b = x0 - x
    h, w = (x0 - y) @ v, b @ b
    determinant = (v @ v) * w - (v @ b) ** 2
    corner = x0 - ((h * w - w * (v @ b)) * v + (w * (v @ v) - h * (v @ b)) * b) / determinant
    feasible = [z for z in (x0, x, x0 - h / (v @ v) * v, corner) if (z - y) @ v <= 0 and (z - x) @ b <= 0]
    return min(feasible, key=lambda z: (z - x0) @ (z - x0)).astype(float)


def nearly_parallel(rng, angle, side, depth):
    x0, x, other = rng.normal(size=(3, 4))
    back = (x0 - x) / np.linalg.norm(x0 - x)
    across = other - (other @ back) * back
    v = side * back + angle * across / np.linalg.norm(across)
    return x0, x, x - depth * v, v


@seeded(150)
@given(st.integers(0, 2**16), st.integers(2, 8), st.sampled_from([0, 0.3]), st.integers(-140, 140))
def test_it_agrees_with_a_qp_solver_at_any_size_of_v(seed, d, epsilon, exponent):
    x0, x, y, v = np.random.default_rng(seed).normal(size=(4, d))
    found = project(x0, x, y, v * 10.0**exponent, epsilon * 10.0**exponent)
    assert_allclose(found, by_qp(x0, x, y, v, epsilon), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("angle", [1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
def test_nearly_parallel_normals_lose_only_what_the_data_lose(angle, side):
    rng = np.random.default_rng(0)
    # Opposite normals meet at about depth/angle, and aligned ones at a corner only if depth < angle².
    for depth in (-1, 0.1 * angle**2, angle, *([1] if side == 1 else [])):
        case = nearly_parallel(rng, angle, side, depth)
        found = project(*case)
        assert_allclose(
            found, in_exact_arithmetic(*case), atol=1e-14 / angle if side == -1 else 1e-14, rtol=0
        )
        if side == 1 or angle >= 1e-4:
            assert_allclose(found, by_qp(*case), atol=2e-6)


@pytest.mark.parametrize(
    ("x", "y", "v", "epsilon", "expected"),
    [
        pytest.param([1, 0], [5, 5], [0, 0], 0, [1, 0], id="v is zero"),
        pytest.param([1, 0], [5, 5], [0, 0], 1, [1, 0], id="v is zero and ε is not"),
        pytest.param([0, 0], [5, 5], [0, 0], 0, [0, 0], id="v is zero at the first step"),
        pytest.param([0, 0], [2, 7], [-1, 0], 0.5, [1.5, 0], id="W is everything"),
        pytest.param([1, 0], [3, 7], [-2, 0], 0, [3, 0], id="parallel, H inside W"),
        pytest.param([1, 0], [0.5, 7], [-2, 0], 0, [1, 0], id="parallel, W inside H"),
        pytest.param([1, 0], [3, 7], [2, 0], 0, [1, 0], id="a slab"),
        pytest.param([1, 0], [1 - 1e-13, 7], [2, 0], 0, [1 - 1e-13, 0], id="a slab that rounding emptied"),
    ],
)
def test_degenerate_half_spaces(x, y, v, epsilon, expected):
    assert_allclose(project([0, 0], x, y, v, epsilon), expected, atol=1e-15, rtol=0)
