import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from torchpp._linalg import fill

pytestmark = pytest.mark.cpu
BYTES = 64


def graph(n, rows, columns):
    edges = sparse.csc_matrix((np.ones(len(rows)), (rows, columns)), (n, n))
    return sparse.csc_matrix(edges + edges.T + 2 * len(rows) * sparse.identity(n))


@pytest.fixture(autouse=True)
def always_ask(monkeypatch):
    monkeypatch.setattr(fill, "ALWAYS_FITS", 0)


def pattern(name):
    nodes, random = np.arange(2500), np.random.default_rng(0)
    twice = np.tile(nodes, 2)
    return {
        "tree": lambda: graph(2500, nodes, nodes // 2),
        "grid": lambda: graph(2550, twice, np.r_[nodes + 1, nodes + 50]),
        "arrow": lambda: graph(2502, twice, np.r_[nodes + 1, 0 * nodes + 2501]),
        "transport": lambda: graph(2600, twice, np.r_[2500 + nodes // 50, 2550 + nodes % 50]),
        "expander": lambda: graph(2500, twice, random.integers(2500, size=5000)),
    }[name]()


@pytest.mark.parametrize("name", ["tree", "grid", "arrow", "transport", "expander"])
def test_the_estimate_is_near_the_size_of_a_minimum_degree_factor(name, monkeypatch):
    matrix = pattern(name)
    before = matrix.copy()
    entries = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).L.nnz
    for share, fits in ((0.8, False), (4, True)):
        monkeypatch.setattr(fill, "available_memory", lambda share=share: int(2 * share * entries * BYTES))
        assert fill.fits_in_memory(matrix, BYTES) is fits
    assert (matrix != before).nnz == 0


def test_stored_zeros_count_as_entries(monkeypatch):
    matrix = pattern("expander")
    matrix.data[:] = 0
    monkeypatch.setattr(fill, "available_memory", lambda: 8 * matrix.nnz * BYTES)
    assert not fill.fits_in_memory(matrix, BYTES)


def test_a_dense_matrix_fits_if_its_triangle_does(monkeypatch):
    matrix, triangle = sparse.csc_matrix(np.ones((300, 300))), 300 * 301 // 2 * BYTES
    for spare in (0, -2):
        monkeypatch.setattr(fill, "available_memory", lambda spare=spare: 2 * triangle + spare)
        assert fill.fits_in_memory(matrix, BYTES) is (spare == 0)
