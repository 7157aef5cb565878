"""Clarabel and Moreau on the problems of `constraints_problems`, with no modelling layer.

Each function returns the peer's formulations by name. Calling one sets the solver up from ready matrices,
solves, and returns the answer and the status.
"""

import os
import warnings
from functools import partial

import clarabel
import numpy as np
import scipy.sparse as sp
import torch

FACTORISATIONS = ("qdldl", "faer")
TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12)


def use_one_core():
    """Call this first. Moreau has no setting for its threads, and uses each core that the process may."""
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    else:
        warnings.warn("This system cannot hold Moreau to one core, so its times are too good.", stacklevel=2)


def conic(P, q, equations, inequalities, exponentials=None):
    """Clarabel's arguments. Each pair (A, b) has b − Ax in its cone."""
    blocks = [equations, inequalities, *([exponentials] if exponentials else [])]
    cones = [clarabel.ZeroConeT(len(equations[1])), clarabel.NonnegativeConeT(len(inequalities[1]))]
    cones += [clarabel.ExponentialConeT()] * (len(exponentials[1]) // 3 if exponentials else 0)
    P = sp.csc_matrix((len(q), len(q))) if P is None else sp.triu(P, format="csc")
    A = sp.vstack([A for A, _ in blocks], "csc")
    A.eliminate_zeros()
    return P, q, A, np.concatenate([b for _, b in blocks]), cones


def non_negative(count, size=None):
    """The first `count` of `size` variables are at least 0."""
    return -sp.eye(count, size), np.zeros(count)


def clarabel_solution(arguments, factorisation, tolerance):
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, factorisation
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    return clarabel.DefaultSolver(*arguments, settings).solve()


def run_clarabel(arguments, size, factorisation="auto", tolerance=1e-8):
    solution = clarabel_solution(arguments, factorisation, tolerance)
    return np.array(solution.x)[:size], str(solution.status)


def with_each_setting(formulations):
    return {
        f"Clarabel, {name}, {factorisation}, {tolerance:g}": partial(solve, factorisation, tolerance)
        for name, solve in formulations.items()
        for factorisation in FACTORISATIONS
        for tolerance in TOLERANCES
    }


def program(problem):
    """At Clarabel's defaults, since no one tunes a solver to each file of a collection."""
    identity = sp.identity(len(problem.q), format="csr")
    fixed = problem.lower == problem.upper
    above, below = np.isfinite(problem.upper) & ~fixed, np.isfinite(problem.lower) & ~fixed
    equations = sp.vstack([problem.A_eq, identity[fixed]]), np.r_[problem.b_eq, problem.upper[fixed]]
    rows = sp.vstack([problem.A, identity[above], -identity[below]])
    limits = np.r_[problem.b, problem.upper[above], -problem.lower[below]]
    arguments = conic(problem.P, problem.q, equations, (rows, limits))
    return {"Clarabel": partial(run_clarabel, arguments, len(problem.q))}


def transport(problem):
    """The linear program and then a QP on its optimal face, or one QP with a small weight on the norm.

    Only trial shows which weights are small enough to give the least-norm plan.
    """
    d = len(problem.cost)
    constraints = (problem.A_eq, problem.b_eq), non_negative(d)
    linear = conic(None, problem.cost, *constraints)

    def in_two_stages(factorisation, tolerance):
        first = clarabel_solution(linear, factorisation, 1e-6)
        face = np.array(first.x) > np.array(first.z)[-d:]
        k, plan = face.sum(), np.zeros(d)
        second = conic(sp.identity(k), np.zeros(k), (problem.A_eq[:, face], problem.b_eq), non_negative(k))
        plan[face], status = run_clarabel(second, k, factorisation, tolerance)
        return plan, status

    formulations = {"two stages": in_two_stages}
    for weight in (1, 0.1):
        arguments = conic(weight * sp.identity(d), problem.cost, *constraints)
        formulations[f"weight {weight:g}"] = partial(run_clarabel, arguments, d)
    return with_each_setting(formulations)


def mean_field(problem):
    """The game's potential, which the non-symmetric game does not have."""
    d, k = len(problem.cost), len(problem.b_eq)
    if problem.J is not None and (problem.J != problem.J.T).nnz:
        return {}
    # The mass on each cell as a variable of its own makes the cost separable.
    mass, identity = sp.kron(sp.identity(k), np.ones((1, 5))), sp.identity(k)
    lifted, sides = sp.bmat([[problem.A_eq, None], [mass, -identity]]), np.r_[problem.b_eq, np.zeros(k)]
    if problem.J is None:
        # The total mass is fixed, so the potential is Σ t, with t ≥ (1 + m) log(1 + m).
        cone = [
            sp.csr_matrix((3 * k, d)),
            sp.kron(identity, [[0], [-1], [0]]),
            sp.kron(identity, [[1], [0], [0]]),
        ]
        arguments = conic(
            None,
            np.r_[problem.cost, np.zeros(k), np.ones(k)],
            (sp.hstack([lifted, sp.csr_matrix((2 * k, k))]), sides),
            non_negative(d, d + 2 * k),
            (sp.hstack(cone), np.tile([0.0, 1.0, 1.0], k)),
        )
        return with_each_setting({"exponential cones": partial(run_clarabel, arguments, d)})
    P = sp.diags(np.r_[np.zeros(d), problem.J.diagonal()[::5]])
    formulations = {
        "as stated": conic(problem.J, problem.cost, (problem.A_eq, problem.b_eq), non_negative(d)),
        "with masses": conic(P, np.r_[problem.cost, np.zeros(k)], (lifted, sides), non_negative(d, d + k)),
    }
    return with_each_setting({name: partial(run_clarabel, each, d) for name, each in formulations.items()})


def market(problem):
    """Maximise the budgets times t, where exp(t) is at most each buyer's utility."""
    (buyers, goods), d = problem.utilities.shape, problem.utilities.size
    gained = sp.block_diag(list(problem.utilities[:, None]))
    cone = sp.hstack([sp.kron(gained, [[0], [0], [-1]]), sp.kron(sp.identity(buyers), [[-1], [0], [0]])])
    arguments = conic(
        None,
        np.r_[np.zeros(d), -problem.budgets],
        (sp.hstack([problem.A, sp.csr_matrix((goods, buyers))]), np.ones(goods)),
        non_negative(d, d + buyers),
        (cone, np.tile([0.0, 1.0, 0.0], buyers)),
    )
    return with_each_setting({"exponential cones": partial(run_clarabel, arguments, d)})


def layer(problem):
    """Forward and backward. A layer keeps its solver between batches, so building that is not timed."""
    import moreau
    from moreau.torch import Solver

    (batch, n), m = problem.q.shape, problem.b.shape[-1]

    def full(rows):
        return torch.arange(rows + 1) * n, torch.arange(n).repeat(rows)

    def solve(solver):
        point = solver.solve(problem.P.flatten(-2), problem.A.flatten(-2), problem.q, problem.b).x
        return problem.backward(point), ", ".join({status.name for status in solver.info.status})

    formulations = {}
    for method in ("active_set", "ipm"):
        settings = moreau.Settings(solver=method, device="cpu", batch_size=batch, enable_grad=True)
        solver = Solver(n, m, *full(n), *full(m), moreau.Cones(num_nonneg_cones=m), settings)
        formulations[f"Moreau, {method}"] = partial(solve, solver)
    return formulations
