"""Other solvers for a zero-sum game, each in several formulations. Nothing here imports torch."""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

Strategies = tuple[np.ndarray, np.ndarray]


class Program(NamedTuple):
    """Minimise cost·z subject to rows @ z ≤ limits, the first `equalities` exactly, and z ≥ lower."""

    cost: np.ndarray
    rows: Any
    limits: np.ndarray
    equalities: int
    lower: np.ndarray

    @property
    def floors(self) -> np.ndarray:
        return np.r_[self.limits[: self.equalities], np.full(len(self.limits) - self.equalities, -np.inf)]


def value_program(payoffs: Any) -> Program:
    """The least v with Ay ≤ v for a strategy y. It keeps the zeros of A."""
    n, m = payoffs.shape
    blocks = [[np.ones((1, m)), np.zeros((1, 1))], [payoffs, -np.ones((n, 1))]]
    rows = sparse.bmat(blocks, format="csc") if sparse.issparse(payoffs) else np.block(blocks)
    return Program(np.r_[np.zeros(m), 1.0], rows, np.r_[1.0, np.zeros(n)], 1, np.r_[np.zeros(m), -np.inf])


def packing_program(payoffs: np.ndarray) -> Program:
    """The greatest Σy with By ≤ 1, where B is A shifted to be positive. The origin is a vertex of it."""
    n, m = payoffs.shape
    return Program(-np.ones(m), payoffs - payoffs.min() + 0.1 * np.ptp(payoffs), np.ones(n), 0, np.zeros(m))


def _columns(rows: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSC arrays; for a small dense matrix, without SciPy's overhead."""
    if sparse.issparse(rows):
        return rows.indptr, rows.indices, rows.data
    columns, indices = np.nonzero(rows.T)
    starts = np.searchsorted(columns, np.arange(rows.shape[1] + 1))
    return starts.astype(np.int32), indices.astype(np.int32), rows.T[columns, indices]


@cache
def _highs_instance(solver: str, tol: float, threads: int) -> Any:
    import highspy

    highs = highspy.Highs()
    options = {"output_flag": False, "solver": solver, "threads": threads, "run_crossover": "off"}
    for name in ("primal_feasibility", "dual_feasibility", "ipm_optimality"):
        options[f"{name}_tolerance"] = max(tol, 1e-10)
    for name, value in options.items():
        highs.setOptionValue(name, value)
    return highs


def highs(solver: str, program: Program, tol: float, threads: int) -> Strategies:
    instance, (starts, indices, values) = _highs_instance(solver, tol, threads), _columns(program.rows)
    n, m = program.rows.shape
    # Presolve finds nothing in a full matrix.
    instance.setOptionValue("presolve", "off" if len(values) > 0.9 * n * m else "on")
    bounds = program.lower, np.full(m, np.inf), program.floors, program.limits
    matrix = starts[:-1], indices, values
    instance.passModel(m, n, len(values), 1, 1, 0.0, program.cost, *bounds, *matrix, np.zeros(m, np.int32))
    instance.run()
    solution = instance.getSolution()
    return -np.array(solution.row_dual), np.array(solution.col_value)


def clarabel(program: Program, tol: float, threads: int) -> Strategies:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, threads
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    (n, m), bounded = program.rows.shape, int(np.isfinite(program.lower).sum())
    rows = sparse.vstack([sparse.csc_matrix(program.rows), -sparse.eye(bounded, m)], format="csc")
    cones = [
        clarabel.ZeroConeT(program.equalities),
        clarabel.NonnegativeConeT(n + bounded - program.equalities),
    ]
    limits = np.r_[program.limits, np.zeros(bounded)]
    result = clarabel.DefaultSolver(
        sparse.csc_matrix((m, m)), program.cost, rows, limits, cones, settings
    ).solve()
    return np.array(result.z[:n]), np.array(result.x)


def pdlp(program: Program, tol: float, threads: int) -> Strategies:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    problem = pdlp.QuadraticProgram()
    problem.objective_vector, problem.constraint_matrix = program.cost, sparse.csc_matrix(program.rows)
    problem.constraint_lower_bounds, problem.constraint_upper_bounds = program.floors, program.limits
    problem.variable_lower_bounds = program.lower
    problem.variable_upper_bounds = np.full(len(program.cost), np.inf)
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=threads)
    # The duality gap of a game is a maximum over actions.
    settings.termination_criteria.optimality_norm = solvers_pb2.OPTIMALITY_NORM_L_INF
    criteria = settings.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute, criteria.eps_optimal_relative = tol, 0.0
    result = pdlp.primal_dual_hybrid_gradient(problem, settings)
    return -result.dual_solution, result.primal_solution


def nashpy(payoffs: np.ndarray, tol: float, threads: int) -> Strategies:
    import nashpy

    return nashpy.Game(payoffs).linear_program()


def _through_program(
    solver: Callable[..., Strategies],
    build: Callable[[Any], Program],
    swap: bool,
    payoffs: Any,
    *options: Any,
) -> Strategies:
    table = -payoffs.T if swap else payoffs
    program = build(table)
    duals, primals = solver(program, *options)
    x, y = duals[program.equalities :], primals[: table.shape[1]]
    return (y, x) if swap else (x, y)


_SOLVERS = {
    "PDLP": pdlp,
    "HiGHS interior": partial(highs, "ipm"),
    "HiGHS simplex": partial(highs, "simplex"),
    "Clarabel": clarabel,
}
PEERS = [*_SOLVERS, "Nashpy"]


def formulations(peer: str, dense: bool, both_sides: bool) -> list[Callable[[Any, float, int], Strategies]]:
    """The ways to call a peer. `both_sides` adds the other player's program."""
    if peer == "Nashpy":
        return [nashpy] if dense else []
    builds = [value_program, packing_program] if dense else [value_program]
    ways = itertools.product(builds, [False, True] if both_sides else [False])
    return [partial(_through_program, _SOLVERS[peer], build, swap) for build, swap in ways]
