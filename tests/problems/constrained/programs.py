"""Constrained problems with a planted solution."""

import numpy as np
import torch

from torchpp.sets import Polyhedron


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def planted(n, m, *batch, skew=0.0, seed=0, density=1.0):
    """The data of a strongly monotone problem, its solution and its multipliers.

    A third of the inequalities and a quarter of the lower bounds are active, and there are two equations.
    """
    root, turn, A, A_eq = (normal(rows, n, seed=seed + k) for k, rows in enumerate((n, n, m, 2)))
    root, turn, A = (each * (each.mul(1e3).frac().abs() < density) for each in (root, turn, A))
    A[range(m), 4 * (torch.arange(m) // 3) % n + 1] += 1
    M = root @ root.T / n + 0.1 * torch.eye(n) + skew * (turn - turn.T)
    on_bound, active = torch.arange(n) % 4 == 0, (torch.arange(m) % 3 == 0)
    point = (0.5 + normal(*batch, n, seed=seed + 4).abs()) * ~on_bound
    multipliers = {
        "A": (0.5 + normal(*batch, m, seed=seed + 5).abs()) * active,
        "A_eq": normal(*batch, 2, seed=seed + 6),
        "lower": (0.5 + normal(*batch, n, seed=seed + 7).abs()) * on_bound,
    }
    q = multipliers["lower"] - point @ M.T - multipliers["A"] @ A - multipliers["A_eq"] @ A_eq
    data = {"M": M, "q": q, "A": A, "b": point @ A.T + ~active, "A_eq": A_eq, "b_eq": point @ A_eq.T}
    return data | {"lower": torch.zeros_like(M[0])}, point, multipliers


def polyhedron(data, sparse=False):
    parts = {name: data[name] for name in ("A", "b", "A_eq", "b_eq", "lower")}
    return Polyhedron(**parts | {name: data[name].to_sparse() for name in ("A", "A_eq") if sparse})


def transport_rows(n):
    identity, ones = torch.eye(n, dtype=torch.float64), torch.ones(1, n, dtype=torch.float64)
    return torch.cat([torch.kron(identity, ones), torch.kron(ones, identity)])
