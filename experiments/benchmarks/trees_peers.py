"""Other solvers of game trees. Each returns its seconds, and the nash_conv that OpenSpiel measures."""

import time

import numpy as np
import pyspiel
from scipy import optimize, sparse

from torchpp.openspiel import to_policy


def cfr_plus(spiel, target, max_seconds):
    """OpenSpiel's C++ CFR+. The clock stops while its average policy is measured."""
    solver, seconds, iterations, gap = pyspiel.CFRPlusSolver(spiel), 0.0, 0, np.inf
    while gap > target and seconds < max_seconds:
        block = 1 + iterations // 50
        began = time.process_time()
        for _ in range(block):
            solver.evaluate_and_update_policy()
        seconds += time.process_time() - began
        iterations += block
        gap = pyspiel.nash_conv(spiel, solver.average_policy())
    return seconds, gap, iterations


def highs(spiel, game, method):
    """One sequence-form LP, whose multipliers are the second player's plan. Only the solver is timed."""
    payoffs = sparse.coo_array(
        (game.payoffs.values().numpy(), game.payoffs.indices().numpy()), game.payoffs.shape
    )
    own, other = map(_equations, game.information_sets, payoffs.shape)
    (sets, n), values = own.shape, other.shape[0]
    program = {
        "c": -np.eye(1, n + values, n)[0],
        "A_ub": sparse.hstack([-payoffs.T, other.T]),
        "b_ub": np.zeros(payoffs.shape[1]),
        "A_eq": sparse.hstack([own, sparse.coo_array((sets, values))]),
        "b_eq": np.eye(1, sets)[0],
        "bounds": [(0, None)] * n + [(None, None)] * values,
    }
    began = time.process_time()
    result = optimize.linprog(**program, method=method)
    seconds = time.process_time() - began
    policy = to_policy(game, np.r_[result.x[:n], -result.ineqlin.marginals])
    return seconds, pyspiel.nash_conv(spiel, policy), result.nit


def _equations(sets, sequences):
    matrix = sparse.lil_array((1 + len(sets), sequences))
    matrix[0, 0] = 1
    for row, each in enumerate(sets, start=1):
        matrix[row, each.parent] = -1
        matrix[row, each.first : each.first + len(each.actions)] = 1
    return matrix
