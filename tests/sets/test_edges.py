"""Points at which a naive formula overflows or divides by zero."""

import math

import pytest
import torch
from torch.autograd import gradcheck
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torchpp import sets


@pytest.mark.parametrize(
    ("convex_set", "z", "expected"),
    [
        (sets.Simplex(2), [1.37e8, 1.60e8], [0.0, 1.0]),
        (sets.Simplex(2), [1e8, 1e8], [0.5, 0.5]),
        (sets.Simplex(2, 0), [3.0, 1.0], [0.0, 0.0]),
        (sets.Ball(), [3e30, 4e30], [0.6, 0.8]),
        (sets.Ball(5e-30), [6e-30, 8e-30], [3e-30, 4e-30]),
        (sets.Ball(0, centre=1), [1.0, 1.0], [1.0, 1.0]),
        (sets.L1Ball(), [-1e8, 1e8], [-0.5, 0.5]),
        (sets.HalfSpace([1e-30, 0], 1e-30), [3.0, 2.0], [1.0, 2.0]),
        (sets.HalfSpace([0, 0], 0), [3.0, 2.0], [3.0, 2.0]),
        (sets.Affine([[1e-20, 0], [0, 1e20], [0, 0]], [1e-20, 2e20, 0]), [7.0, 7.0], [1.0, 2.0]),
        (sets.SecondOrderCone(2), [0.0, 2e30], [1e30, 1e30]),
        (sets.Spectraplex(2), [[1e8, 0.0], [0.0, 1e8]], [[0.5, 0.0], [0.0, 0.5]]),
    ],
)
def test_extreme_float32_values(convex_set, z, expected):
    assert_close(convex_set.project(torch.tensor(z)), torch.tensor(expected), atol=0, rtol=1e-6)


def test_the_simplex_ignores_a_masked_entry():
    z = torch.tensor([0.5, -math.inf, 0.2])
    assert_close(sets.Simplex(3).project(z), torch.tensor([0.65, 0, 0.35]))
    assert_close(jacobian(sets.Simplex(3), z), torch.tensor([[0.5, 0, -0.5], [0, 0, 0], [-0.5, 0, 0.5]]))


@pytest.mark.parametrize(
    ("convex_set", "z"),
    [
        (sets.Ball(), [0, 0, 0]),
        (sets.Ball(0), [0, 0, 0]),
        (sets.L1Ball(), [0, 0, 0]),
        (sets.L1Ball(), [3, 0, 0]),
        (sets.Box(1, 1), [1, 0, 2]),
        (sets.Polyhedron([[1, 1]], [5], lower=[1, 0], upper=[1, 9]), [1, 2]),
        (sets.SecondOrderCone(3), [1, 0, 0]),
        (sets.SecondOrderCone(3), [-1, 0, 0]),
    ],
)
def test_derivatives_at_a_centre_or_on_an_axis(convex_set, z):
    assert gradcheck(convex_set, torch.tensor(z, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("convex_set", [sets.PSDCone(4), sets.Spectraplex(4)], ids=repr)
@pytest.mark.parametrize("spectrum", [(1, 1, 1, 1), (2, 2, -1, -1), (-1, -1, -1, -1), (3, 3 + 1e-15, 3, -2)])
def test_derivatives_at_repeated_eigenvalues(convex_set, spectrum):
    rotation = torch.linalg.qr(torch.arange(16.0).double().square().sin().reshape(4, 4)).Q
    diagonal = torch.tensor(spectrum, dtype=torch.float64).diag()
    assert gradcheck(convex_set, torch.stack((diagonal, rotation @ diagonal @ rotation.T)).requires_grad_())


def test_function_transforms_pass_through_the_spectral_rule():
    z = torch.tensor([[1.0, 2.0], [0.5, -1.0]])
    assert_close(torch.func.jacrev(sets.PSDCone(2))(z), jacobian(sets.PSDCone(2), z))
