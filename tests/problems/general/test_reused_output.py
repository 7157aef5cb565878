"""A user's function may write every answer into the same memory."""

import pytest
import torch

import torchpp
from torchpp import sets
from torchpp.methods import Tseng
from torchpp.operators import Affine

NORMAL = torch.tensor([1.0, 2.0], dtype=torch.float64)


class Square(sets.ConvexSet):
    event_shape = (2,)

    def __init__(self):
        super().__init__()
        self.out = torch.zeros(2, dtype=torch.float64)

    def project(self, z):
        return torch.clamp(z.detach(), 0, 1, out=self.out)


@pytest.mark.parametrize("method", [None, Tseng()])
def test_a_projection_that_reuses_its_output_is_solved(method):
    problem = torchpp.Inclusion(lambda z: (z @ NORMAL - 2) * NORMAL, Square())
    solution = torchpp.solve(problem, [0, -1], method=method, tol=1e-4)
    assert solution.converged
    assert solution.point.tolist() == pytest.approx([0.8, 0.6], abs=1e-3)


def test_the_parts_of_a_sum_may_share_an_output():
    out = torch.zeros(2, dtype=torch.float64)
    F = Affine(lambda z: out.copy_(2 * z)) + (lambda z: out.copy_(3 * z))
    assert F(NORMAL).tolist() == [5, 10]
