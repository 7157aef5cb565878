"""A solve must not converge on a set other than the one that the user means."""

import math

import pytest
import torch

import torchpp
from torchpp import sets, terms


@pytest.mark.parametrize(
    ("build", "before", "after", "cause"),
    [
        (lambda p: sets.Box(p, 1), [0, 0], [0, 2], "lower is above upper at index 1"),
        (lambda p: sets.Box(p, 1), [0, 0], [math.nan, 0], "lower is NaN"),
        (lambda p: sets.Simplex(2, p), 1, -1, "radius is negative"),
        (lambda p: sets.Product(sets.Ball(p, shape=2)), 1, -1, "Ball: radius is negative"),
        (lambda p: sets.Affine([[1, 1], [1, 1]], p), [1, 1], [1, 2], "inconsistent"),
        (lambda p: sets.HalfSpace(p, -1), [1, 1], [0, 0], "a is zero"),
        (lambda p: sets.Polyhedron([[1, 1]], p, lower=0), [1], [-1], "is empty"),
        (lambda p: terms.Shifted(terms.L1Norm(p), [1, 1]), 1, -1, "L1Norm: weight is negative"),
        (lambda p: terms.GroupNorm([0, 0], p), 1, -1, "weight is negative"),
    ],
)
def test_a_parameter_trained_out_of_its_range_is_refused(build, before, after, cause):
    parameter = torch.nn.Parameter(torch.tensor(before, dtype=torch.float64))
    term = build(parameter)
    problems = torchpp.Inclusion(lambda z: z - 3, term), torchpp.Game([lambda x: (x * x).sum(-1)], [term])
    with torch.no_grad():
        parameter.copy_(torch.tensor(after))
    for problem in problems:
        with pytest.raises(ValueError, match=cause):
            torchpp.solve(problem)


def test_an_override_that_a_solve_would_skip_is_refused():
    class Capped(sets.Box):
        def project(self, z):
            return super().project(z).clamp(max=0.5)

    class Positive(terms.L1Norm):
        def resolvent(self, z, step):
            return super().resolvent(z, step).relu()

    class Unit(sets.Box):
        def __init__(self):
            super().__init__(0, 1)

    for term, base in ((Capped(0, 1), "ConvexSet"), (Positive(), "ProximalTerm")):
        with pytest.raises(TypeError, match=f"Subclass {base} instead"):
            torchpp.solve(torchpp.Inclusion(lambda z: z - 3, term), [0])
    assert torchpp.solve(torchpp.Inclusion(lambda z: z - 3, Unit()), [0]).point.tolist() == [1]


def test_rounding_from_before_a_conversion_does_not_empty_a_set():
    flows = sets.Affine([[1, 0], [0, 1], [1, 1]], torch.tensor([0.1, 0.2, 0.3])).double()
    assert torchpp.solve(torchpp.Inclusion(None, flows)).point.tolist() == pytest.approx([0.1, 0.2])
