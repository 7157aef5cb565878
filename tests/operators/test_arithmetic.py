import numpy as np
import pytest
import torch
from torch import nn

import torchpp
from torchpp.operators import Affine, Gradient, MonotoneLinear
from torchpp.sets import Box

TURN = Affine([[0, 1], [-1, 0]])
CUBE = Gradient(lambda z: z.pow(4).sum(-1) / 4)


def test_sums_and_scalings_follow_arithmetic():
    operator = torch.sign + np.float64(2) * TURN + CUBE * 0.5 - [1, 2]
    assert operator(torch.tensor([2.0, -4.0])).tolist() == [1 - 8 + 4 - 1, -1 - 4 - 32 - 2]
    assert sum([TURN, TURN])(torch.tensor([1.0, 0.0])).tolist() == [0, -2]


def test_a_tensor_of_factors_makes_a_batch_of_problems():
    factors = torch.tensor([1.0, 8.0, 27.0], dtype=torch.float64)
    solution = torchpp.solve(torchpp.Inclusion(factors * CUBE - [1.0]), select="any")
    np.testing.assert_allclose(solution.point, [[1], [1 / 2], [1 / 3]], atol=1e-6)


def test_parts_and_factors_stay_trainable():
    factor, linear = nn.Parameter(torch.tensor(2.0)), MonotoneLinear(2)
    operator = factor * CUBE + linear
    assert set(operator.parameters()) == {factor, *linear.parameters()}
    operator(torch.tensor([1.0, 2.0])).sum().backward()
    assert factor.grad == 9


def test_a_lone_float32_factor_does_not_lower_the_precision():
    operator = torch.tensor(2.0) * Affine(torch.eye(2, dtype=torch.float64), 1.0)
    assert torchpp.solve(torchpp.Inclusion(operator), select="any").point.dtype == torch.float64


def test_python_numbers_adopt_the_anchors_dtype():
    solution = torchpp.solve(torchpp.Inclusion(TURN + CUBE + 1), torch.ones(2), select="any")
    assert solution.point.dtype == torch.float32


def test_a_term_that_works_in_place_does_not_disturb_the_others():
    assert (nn.ReLU(inplace=True) + TURN + torch.relu_ + TURN)(torch.tensor([-1.0, 1.0])).tolist() == [2, 4]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: -1 * TURN, "factor is negative"),
        (lambda: TURN * float("nan"), "factor is NaN"),
        (lambda: TURN - CUBE, "need not be monotone"),
        (lambda: TURN * CUBE, "only by a number"),
        (lambda: TURN + MonotoneLinear(3), "dimensions differ: 2 and 3"),
        (lambda: TURN + Box(0, 1), "Pass it as B"),
        (lambda: (TURN + torch.sum)(torch.ones(2)), r"sum returned shape \(\)"),
        (lambda: torchpp.solve(torchpp.Inclusion(TURN, Box(0, 1, shape=3))), "F has 2, B has 3"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make()
