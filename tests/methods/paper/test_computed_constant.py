import pytest
import torch

import torchpp
from torchpp.methods import ForwardBackward
from torchpp.operators import Affine, Operator


def test_a_matrix_in_half_precision_has_a_constant():
    problem = torchpp.Inclusion(Affine(2 * torch.eye(2).half(), [-2, 4]))
    solution = torchpp.solve(problem, method=ForwardBackward(), tol=1e-4)
    assert solution.point.tolist() == pytest.approx([1, -2], abs=1e-3)


def test_the_constant_of_a_listed_matrix_follows_the_anchor_to_its_device():
    task = torchpp.Inclusion(Affine([[1, 0], [0, 1]]))._task(torch.zeros(2, device="meta"), None)
    assert ForwardBackward()._init_inner(task).lipschitz.is_meta


def test_an_attribute_named_matrix_is_not_taken_for_the_map():
    class Gram(Operator):
        matrix = 3 * torch.eye(2)

        def forward(self, z):
            return z @ self.matrix.T @ self.matrix

    with pytest.raises(ValueError, match="Pass cocoercivity"):
        torchpp.solve(torchpp.Inclusion(Affine(Gram(), 1)), torch.ones(2), method=ForwardBackward())
