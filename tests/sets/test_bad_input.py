import math

import pytest
import torch

from torchpp import sets


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sets.Box([0, 2], [1, 1]), "Box is empty: lower is above upper at index 1"),
        (lambda: sets.Box(math.nan, 1), "lower is NaN"),
        (lambda: sets.Simplex(0), "n must be a positive integer"),
        (lambda: sets.Simplex(2, -1), "radius is negative"),
        (lambda: sets.Ball([1, -1]), "Ball: radius is negative at index 1"),
        (lambda: sets.Ball([1, 2], centre=torch.zeros(3, 4)), "batch shapes do not broadcast"),
        (lambda: sets.L1Ball(-1), "L1Ball: radius is negative"),
        (lambda: sets.HalfSpace([0, 0], -1), "empty: a is zero and b is negative"),
        (lambda: sets.HalfSpace(1, 1), r"a must have shape \(..., n\)"),
        (lambda: sets.Affine([[1, 1], [2, 2]], [1, 2 + 1e-10]), "empty: the equations .* inconsistent"),
        (lambda: sets.Affine([[0, 0]], [[0], [1]]), "inconsistent at index 1"),
        (lambda: sets.Affine([1, 1], 1), r"A must have shape \(..., m, n\)"),
        (lambda: sets.Affine([[1, 1]], [1, 2]), "one entry for each row"),
        (lambda: sets.SecondOrderCone(1), "at least 2"),
        (lambda: sets.Spectraplex(2, -1), "trace is negative"),
        (lambda: sets.Polyhedron([[1, 0], [0, 1], [-1, 0]], [1, 1, -1 - 1e-10]), r"inequalities \[0, 2\]\."),
        (lambda: sets.Polyhedron([[0]], [[0], [-1]]), r"empty at index 1: .* inequalities \[0\]"),
        (lambda: sets.Polyhedron([[1, 1]], [-1], lower=0), r"inequalities \[0\] and lower bounds \[0, 1\]"),
        (lambda: sets.Polyhedron([[1] * 20], [-1], lower=0), r"lower bounds .* \(of 20\)"),
        (lambda: sets.Polyhedron([[1]], [9], A_eq=[[1], [1]], b_eq=[0, 1]), r"equations \[0, 1\]"),
        (lambda: sets.Polyhedron([[1]], [-math.inf]), "empty: b is -inf"),
        (lambda: sets.Polyhedron([[1]], [1], lower=1, upper=0), "lower is above upper"),
        (lambda: sets.Polyhedron([[1]], [1], A_eq=[[1]]), "both A_eq and b_eq"),
        (lambda: sets.Polyhedron([[1]], [1], A_eq=[[1, 1]], b_eq=[1]), "A has 1 columns, but A_eq has 2"),
        (lambda: sets.Product(sets.Simplex(2), sets.Ball()), "argument 1 .* Give it a shape"),
        (lambda: sets.PSDCone(2).project(torch.zeros(4)), r"z must have shape \(..., 2, 2\)"),
    ],
)
def test_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
