import copy
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn

import torchpp
from torchpp.operators import Affine

A = np.array([[2.0, 1, 0], [-1, 1, 3], [0, -3, 1]])
B = np.array([1.0, -2, 0.5])


def compressed(layout):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.tensor(A).to_sparse(layout=layout)


def in_numpy(matrix):
    return lambda z: torch.from_numpy(z.cpu().numpy() @ matrix.T).to(z.device)


FORMS = {
    "list": lambda: Affine(A.tolist(), B),
    "dense": lambda: Affine(torch.tensor(A), B),
    "coo": lambda: Affine(torch.tensor(A).to_sparse(), B),
    "csr": lambda: Affine(compressed(torch.sparse_csr), B),
    "csc": lambda: Affine(compressed(torch.sparse_csc), B),
    "scipy": lambda: Affine(scipy.sparse.csr_array(A.astype(int)), B).to(torch.empty(0).device),
    "trained sparse": lambda: Affine(nn.Parameter(torch.tensor(A).to_sparse()), B),
    "function": lambda: Affine(lambda z: z @ torch.tensor(A).T, B),
    "function and transpose": lambda: Affine(in_numpy(A), B, transpose=in_numpy(A.T)),
}


@pytest.fixture(params=FORMS)
def operator(request):
    return FORMS[request.param]()


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("batch", [(), (1,), (2, 4)])
def test_every_form_is_the_same_map(operator, batch, mode):
    z = np.random.default_rng(0).normal(size=(*batch, 3))
    with mode():
        np.testing.assert_allclose(operator(torch.tensor(z)).detach(), z @ A.T + B)


def test_backward_pass_can_be_differentiated_again(operator):
    z, probe = (torch.ones(2, 3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    (pulled,) = torch.autograd.grad(operator(z), z, probe, create_graph=True)
    direction = torch.arange(6.0).double().reshape(2, 3)
    (pushed,) = torch.autograd.grad(pulled, probe, direction)
    np.testing.assert_allclose(pulled.detach(), np.ones((2, 3)) @ A)
    np.testing.assert_allclose(pushed, direction.numpy() @ A.T)


def test_solve_needs_no_anchor_and_agrees_with_numpy(operator):
    solution = torchpp.solve(torchpp.Inclusion(operator), select="any")
    np.testing.assert_allclose(solution.point.detach(), np.linalg.solve(A, -B), atol=1e-6)


def test_batch_of_matrices_is_a_batch_of_problems():
    matrices = np.stack([A, A.T, 5 * A])
    solution = torchpp.solve(torchpp.Inclusion(Affine(matrices, B)), select="any")
    np.testing.assert_allclose(solution.point, [np.linalg.solve(each, -B) for each in matrices], atol=1e-6)


def test_sparse_matrix_survives_a_copy_and_a_change_of_dtype():
    result = copy.deepcopy(FORMS["csr"]()).float()(torch.ones(3))
    torch.testing.assert_close(result, torch.tensor(A.sum(1) + B).float())


@pytest.mark.parametrize("sparse", [False, True])
def test_gradients_reach_the_matrix_and_the_offset(sparse):
    matrix, offset = torch.tensor(A, requires_grad=True), torch.tensor(B, requires_grad=True)
    z = torch.tensor([1.0, 2, 3]).double()
    Affine(matrix.to_sparse() if sparse else matrix, offset)(z).sum().backward()
    np.testing.assert_allclose(matrix.grad, z.numpy() * (A != 0 if sparse else np.ones((3, 3))))
    assert offset.grad.tolist() == [1, 1, 1]


def test_transpose_never_hides_a_trained_tensor():
    weight = torch.tensor(2.0, requires_grad=True)
    with pytest.raises(ValueError, match="Leave transpose out"):
        Affine(lambda z: weight * z, transpose=lambda z: weight * z)(torch.ones(2))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Affine(torch.ones(2, 3)), r"\(..., d, d\), not \(2, 3\)"),
        (lambda: Affine(torch.ones(2, 3).to_sparse()), r"\(d, d\), not \(2, 3\)"),
        (lambda: Affine(A, [1, 2]), "dimensions differ: 3 and 2"),
        (lambda: Affine([[np.nan]]), "matrix is NaN"),
        (lambda: Affine(scipy.sparse.coo_array([[1, np.inf], [0, 1]])), r"not finite at index \(0, 1\)"),
        (lambda: Affine(A, transpose=abs), "only with a matrix that is one"),
        (lambda: Affine(np.stack([A, A]), np.ones((4, 3))), "do not broadcast"),
        (lambda: Affine(A)(torch.ones(4)), r"\(..., 3\), not \(4,\)"),
        (lambda: Affine(lambda z: z[:1])(torch.ones(4)), r"returned shape \(1,\)"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        make()
