import pytest
import torch

from tests.methods.newton.cases import normal
from torchpp._linalg.sparsity import sparse_jacobian

D = 600


class Products:
    """Counts the products with the transpose of `(batch, m, n)` matrices."""

    def __init__(self, matrices):
        self.matrices, self.count = matrices, 0

    def __call__(self, probes):
        self.count += len(probes)
        return (probes.transpose(0, 1) @ self.matrices).transpose(0, 1)

    def find(self, known=None):
        return sparse_jacobian(self, torch.zeros_like(self.matrices[..., 0]), known)


def dense(jacobian, like):
    matrices = torch.zeros_like(like)
    matrices[:, jacobian.rows, jacobian.columns] = jacobian.values
    return matrices


def pattern(name):
    i, j = torch.arange(D)[:, None], torch.arange(D)
    return {
        "zero": lambda: i + j < 0,
        "diagonal": lambda: i == j,
        "banded": lambda: (i - j).abs() <= 2,
        "blocks": lambda: i // 50 == j // 50,
        "strided blocks": lambda: i % 12 == j % 12,
        "stencil": lambda: (i // 20 - j // 20).abs() + (i % 20 - j % 20).abs() <= 1,
        "random": lambda: normal(D, D, seed=5) > 2.4,
        "dense rows": lambda: ((i - j).abs() <= 1) | (i % 250 == 7),
        "one large block": lambda: (i == j) | ((i < 12) & (j < 12)),
        "wide": lambda: (i == j // 5)[: D // 5],
        "tall": lambda: (i // 5 == j)[:, : D // 5],
        "few rows": lambda: (i + j >= 0)[:3],
    }[name]()


PROBES = {
    "zero": 15,
    "diagonal": 15,
    "banded": 30,
    "blocks": 165,
    "strided blocks": 175,
    "stencil": 40,
    "random": 450,
    "dense rows": 250,
    "one large block": 250,
    "wide": 15,
    "tall": 30,
    "few rows": 20,
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", PROBES)
def test_it_finds_each_entry_whatever_the_sizes_of_rows_and_columns(name, dtype):
    mask = pattern(name)
    m, n = mask.shape
    scales = 10 ** (3 * normal(m, 1, seed=1)).clamp(-6, 6) * 10 ** (3 * normal(n, seed=2)).clamp(-6, 6)
    for matrices in (mask[None], mask * normal(2, m, n), mask * normal(1, m, n) * scales):
        products = Products(matrices.to(dtype))
        found = products.find()
        assert found.values.dtype == dtype
        assert torch.equal(torch.stack([found.rows, found.columns], 1), mask.nonzero())
        assert torch.equal(dense(found, products.matrices), products.matrices)
        assert products.count <= PROBES[name]


@pytest.mark.parametrize("kind", ["low rank", "dense column", "not finite"])
def test_it_gives_up_after_a_few_products(kind):
    matrix = torch.eye(D, dtype=torch.float64)
    if kind == "low rank":
        matrix += 1e-20 * normal(D, 1) * normal(D)
    else:
        matrix[:, 3] = 1 if kind == "dense column" else torch.nan
    products = Products(matrix[None])
    assert products.find() is None
    assert products.count <= 8


@pytest.mark.parametrize(("name", "most"), [("banded", 7), ("random", 80)])
def test_a_known_pattern_costs_one_probe_for_each_colour(name, most):
    known = Products(pattern(name) * normal(2, D, D)).find()
    products = Products(pattern(name) * normal(2, D, D, seed=1).relu())
    found = products.find(known)
    assert found.rows is known.rows
    assert found.columns is known.columns
    assert torch.equal(dense(found, products.matrices), products.matrices)
    assert products.count <= most + 1


@pytest.mark.parametrize("rest_of_row", [0, 1e-12])
def test_a_new_entry_in_a_tiny_row_joins_the_known_pattern(rest_of_row):
    before = (pattern("banded") * normal(1, D, D)).float()
    before[0, 300] *= rest_of_row
    after = before.clone()
    after[0, 300, 10], after[0, 0, 0] = 1e-12, 0
    found = Products(after).find(Products(before).find())
    assert torch.equal(dense(found, after), after)
    assert torch.equal(torch.stack([found.rows, found.columns], 1), (before + after)[0].nonzero())


def test_elements_with_different_patterns_share_their_union():
    matrices = torch.stack([torch.eye(D), torch.eye(D).roll(7, 0)])
    assert torch.equal(dense(Products(matrices).find(), matrices), matrices)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_follows_autograd_through_cancellation(dtype):
    def operator(z):
        return z - torch.nn.functional.softplus(z) + z.unflatten(-1, (-1, 3)).softmax(-1).flatten(-2)

    z = (8 * normal(1, D)).to(dtype).requires_grad_()
    force = operator(z)

    def products(probes):
        return torch.autograd.grad(force, z, probes, retain_graph=True, is_grads_batched=True)[0]

    state = torch.get_rng_state()
    found = sparse_jacobian(products, force.detach())
    assert torch.equal(torch.get_rng_state(), state)
    expected = products(torch.eye(D, dtype=dtype)[:, None]).transpose(0, 1)
    assert torch.allclose(dense(found, expected), expected, rtol=0, atol=4 * torch.finfo(dtype).eps)
