"""Answers from solvers that share no code with torchpp."""

import itertools

import clarabel
import numpy as np
from scipy import optimize, sparse


def duality_gap(payoffs, point):
    payoffs, point = np.asarray(payoffs, float), np.asarray(point, float)
    x, y = point[: len(payoffs)], point[len(payoffs) :]
    return (payoffs @ y).max() - (x @ payoffs).min()


def game_value(payoffs):
    """By HiGHS's simplex method."""
    n, m = payoffs.shape
    result = optimize.linprog(
        np.r_[np.zeros(n), -1],
        A_ub=np.c_[-payoffs.T, np.ones(m)],
        b_ub=np.zeros(m),
        A_eq=[np.r_[np.ones(n), 0]],
        b_eq=[1],
        bounds=[(0, None)] * n + [(None, None)],
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert result.success
    return -result.fun


def project(point, rows, limits, equalities=0):
    """The nearest z with rows @ z ≤ limits, the first `equalities` rows holding exactly; by Clarabel."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    settings.static_regularization_constant = 1e-11
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)]
    identity = sparse.identity(len(point), format="csc")
    result = clarabel.DefaultSolver(
        identity, -point, sparse.csc_matrix(rows), limits, cones, settings
    ).solve()
    return np.array(result.x)


def _nearest_optimal_strategy(payoffs, value, anchor):
    n, m = payoffs.shape
    rows = np.r_[np.ones((1, n)), -np.eye(n), -payoffs.T]
    limits = np.r_[1, np.zeros(n), np.full(m, -value)]
    # The optimal strategies have no interior, so Clarabel may need a little room. Its answer has half its
    # digits at a weakly active constraint, so polish it on the exact limits.
    for room, closeness in itertools.product((0, 1e-12, 1e-11), (1e-9, 1e-7, 1e-5)):
        x = project(anchor, rows, limits + room, equalities=1)
        active = limits - rows @ x < closeness
        polished = (
            anchor + np.linalg.lstsq(rows[active], limits[active] - rows[active] @ anchor, rcond=1e-11)[0]
        )
        # Check the reference: it is feasible, and anchor − x is in the cone of the active normals.
        normals = np.r_[rows[active], -rows[:1]]
        misfit = optimize.nnls(normals.T, anchor - polished, maxiter=100 * len(normals))[1]
        if (rows @ polished - limits).max() < 1e-11 and misfit < 1e-9 and np.abs(polished - x).max() < 1e-4:
            return polished
    raise AssertionError("the reference solver's answer fails its own optimality conditions")


def nearest_equilibrium(payoffs, anchor):
    payoffs = (payoffs - payoffs.mean()) / (np.ptp(payoffs) or 1)
    n, value = len(payoffs), game_value(payoffs)
    x = _nearest_optimal_strategy(payoffs, value, anchor[:n])
    return np.r_[x, _nearest_optimal_strategy(-payoffs.T, -value, anchor[n:])]
