"""Several simplices at once, and simplices with caps."""

import math
from fractions import Fraction

import pytest
import torch
from torch.testing import assert_close

import torchpp
from torchpp import sets


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize(
    ("shape", "batch"), [((), ()), ((3,), ()), ((2, 1), ()), ((2, 3), ()), ((5, 1, 1), (5,))]
)
def test_the_radius_broadcasts_against_the_sums(shape, batch):
    radius, z = noise(*shape).abs(), noise(2, 3, 4)
    simplices = sets.Simplex((2, 3, 4), radius)
    assert simplices.batch_shape == batch
    assert_close(simplices.project(z), sets.Simplex(4, radius).project(z))
    assert_close(simplices._radii(z), radius.expand(*batch, 2, 3).flatten(-2))


def test_each_simplex_has_a_step_length_of_its_own():
    values = torch.tensor([1.0, 2.0, 4.0, 3.0])
    for simplices in (sets.Simplex((2, 2)), sets.CappedSimplex((2, 2), 0.7)):
        assert simplices._tie(values, lambda row: row.amax(-1, keepdim=True)).tolist() == [2, 2, 4, 4]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: sets.Simplex((2, 3), [1, 2, 3]), r"one for each simplex: shape \(..., 2\)"),
        (lambda: sets.Simplex(()), "n must be a positive integer"),
        (lambda: sets.Simplex((2, 0)), "n must be a positive integer"),
        (lambda: sets.CappedSimplex(4, 0.2), "the caps sum to 0.8, which is below 1"),
        (lambda: sets.CappedSimplex((2, 2), [[0.5], [0.4]]), "sum to 0.8 at index 1"),
        (lambda: sets.CappedSimplex(3, 0.3333333), "below 1"),
        (lambda: sets.CappedSimplex(2, [2, -1]), "cap is negative at index 1"),
        (lambda: sets.CappedSimplex(2, [1, 1, 1]), "does not fit"),
    ],
)
def test_bad_arguments_are_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def exact_projection(z, caps):
    """In rational numbers, by interpolating the sum between two of its breakpoints."""
    pairs = [(Fraction(entry), Fraction(min(cap, 2))) for entry, cap in zip(z, caps, strict=True)]

    def point(theta):
        return [min(max(entry - theta, 0), cap) for entry, cap in pairs]

    knots = sorted({knot for entry, cap in pairs for knot in (entry, entry - cap)})
    low = max(knot for knot in knots if sum(point(knot)) >= 1)
    high = knots[knots.index(low) + 1]
    above, below = sum(point(low)), sum(point(high))
    return [float(x) for x in point(low + (high - low) * (above - 1) / (above - below))]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("caps", [[0.25] * 6, [0.1] * 12, [0.3, 0, 0.5, math.inf, 1e-9, 0.2]])
def test_caps_survive_ties_and_huge_entries(dtype, caps):
    z = noise(8, len(caps))
    z = torch.cat((z, z.round(), z + 1e6, 1e30 * z, z.where(z.abs() < 1, 1e20 * z))).to(dtype)
    cap = torch.tensor(caps, dtype=dtype)
    x = sets.CappedSimplex(len(caps), cap).project(z)
    expected = torch.tensor([exact_projection(row, cap.tolist()) for row in z.tolist()], dtype=dtype)
    assert_close(x, expected, atol=4 * torch.finfo(dtype).eps, rtol=0)
    assert ((x >= 0) & (x <= cap)).all()


@pytest.mark.parametrize("n", [1, 3, 49, 1000])
def test_caps_of_one_nth_leave_one_point(n):
    for cap in (1 / n, torch.full((n,), 1 / n)):
        solution = torchpp.solve(torchpp.Inclusion(lambda z: z - 1, sets.CappedSimplex(n, cap).double()))
        assert_close(solution.point, torch.full((n,), 1 / n, dtype=torch.float64))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_many_small_caps_meet_the_optimality_condition(dtype):
    z, cap = noise(60_000).to(dtype), 10 / 60_000
    x = sets.CappedSimplex(60_000, cap).project(z)
    assert abs(x.double().sum() - 1) < 4 * torch.finfo(dtype).eps
    assert x.min() == 0
    assert x.max() == cap
    assert (z - x)[x < cap].max() <= (z - x)[x > 0].min() + 4 * torch.finfo(dtype).eps
