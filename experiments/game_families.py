"""Families of matrix games, as float64 arrays, for the benchmarks and the tests."""

import itertools

import numpy as np
from numpy.random import Generator


def uniform(rng: Generator, n: int, m: int) -> np.ndarray:
    return rng.uniform(-1, 1, (n, m))


def normal(rng: Generator, n: int, m: int) -> np.ndarray:
    return rng.normal(size=(n, m))


def symmetric(rng: Generator, n: int, m: int) -> np.ndarray:
    table = rng.normal(size=(n, n))
    return table - table.T


def low_rank(rng: Generator, n: int, m: int) -> np.ndarray:
    rank = rng.integers(1, max(2, min(n, m) // 3))
    return rng.normal(size=(n, rank)) @ rng.normal(size=(rank, m))


def cloned(rng: Generator, n: int, m: int) -> np.ndarray:
    base = rng.uniform(-1, 1, (max(2, n // 3), max(2, m // 3)))
    return base[rng.integers(len(base), size=n)][:, rng.integers(base.shape[1], size=m)]


def small_integers(rng: Generator, n: int, m: int) -> np.ndarray:
    return rng.integers(-1, 2, (n, m)).astype(float)


def mostly_zero(rng: Generator, n: int, m: int) -> np.ndarray:
    return rng.normal(size=(n, m)) * (rng.random((n, m)) < 2 / min(n, m))


def blotto(rng: Generator, n: int, m: int) -> np.ndarray:
    """Three fields, and about as many allocations as asked for."""

    def allocations(count: int) -> np.ndarray:
        soldiers = max(2, int((2 * count) ** 0.5) - 1)
        return np.array([a for a in itertools.product(range(soldiers + 1), repeat=3) if sum(a) == soldiers])

    return np.sign(allocations(n)[:, None] - allocations(m)[None]).sum(-1).astype(float)


def badly_scaled(rng: Generator, n: int, m: int) -> np.ndarray:
    return uniform(rng, n, m) * 10 ** rng.uniform(-3, 3, (n, 1))


def low_rank_with_noise(rng: Generator, n: int, m: int) -> np.ndarray:
    return low_rank(rng, n, m) + 1e-3 * rng.normal(size=(n, m))


def smooth_kernel(rng: Generator, n: int, m: int) -> np.ndarray:
    """A continuous game on a grid: its singular values fall to zero with no gap."""
    return np.exp(-rng.uniform(5, 50) * (np.linspace(0, 1, n)[:, None] - np.linspace(0, 1, m)) ** 2)


def masked_cells(rng: Generator, n: int, m: int) -> np.ndarray:
    table = uniform(rng, n, m)
    table[: n // 2][rng.random((n // 2, m)) < 0.2] = -1e9
    return table
