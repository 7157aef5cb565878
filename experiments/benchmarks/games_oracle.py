"""A double-oracle loop that grows a game from 2 to 100 actions a side, with torchpp and with HiGHS.

Run `python -m experiments.benchmarks.games_oracle`, with the `bench` extra installed.
"""

import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

import torchpp
from experiments.benchmarks.games_cases import relative_gap
from experiments.benchmarks.games_peers import (
    Strategies,
    _highs_instance,
    formulations,
    highs,
    packing_program,
    value_program,
)

SIZES = range(2, 101)
GAP = 1e-8
Loop = Callable[[np.ndarray], Iterator[Strategies]]
"""Solves the leading square of each of the `SIZES` in turn."""


def in_order_of_discovery(payoffs: np.ndarray) -> np.ndarray:
    """Each round adds each player's best new reply. The equilibria are unique, so all solvers would agree."""
    rows, columns = [0, 1], [0, 1]
    while len(rows) < SIZES[-1]:
        x, y = torchpp.solve(torchpp.MatrixGame(payoffs[np.ix_(rows, columns)])).strategies
        gains, losses = payoffs[:, columns] @ y.numpy(), x.numpy() @ payoffs[rows]
        gains[rows], losses[columns] = -np.inf, np.inf
        rows.append(int(gains.argmax()))
        columns.append(int(losses.argmin()))
    return payoffs[np.ix_(rows, columns)]


def with_torchpp(warm: bool, payoffs: np.ndarray) -> Iterator[Strategies]:
    table, solution = torch.from_numpy(payoffs), None
    for size in SIZES:
        solution = torchpp.solve(torchpp.MatrixGame(table[:size, :size]), start=solution if warm else None)
        yield solution.strategies


def with_highs_afresh(solve: Callable[..., Strategies], payoffs: np.ndarray) -> Iterator[Strategies]:
    for size in SIZES:
        yield solve(payoffs[:size, :size], GAP, 1)


def with_highs_growing(build: Callable, payoffs: np.ndarray) -> Iterator[Strategies]:
    """One model gains a row and a column each round, and keeps its basis."""
    whole, instance = build(payoffs), _highs_instance("simplex", GAP, 1)
    extra, first = whole.equalities, SIZES[0]
    # The value program's own variable goes first, so that the game's columns can be added at the end.
    order = np.roll(np.arange(len(whole.cost)), extra)
    cost, rows, lower = whole.cost[order], whole.rows[:, order], whole.lower[order]
    indices, k = np.arange(len(cost), dtype=np.int32), extra + first
    opening = whole._replace(cost=cost[:k], rows=rows[:k, :k], limits=whole.limits[:k], lower=lower[:k])
    yield tuple(part[extra:] for part in highs("simplex", opening, GAP, 1))
    for k in range(extra + first, extra + SIZES[-1]):
        instance.addCol(cost[k], 0.0, np.inf, k, indices[:k], rows[:k, k].copy())
        instance.addRow(-np.inf, whole.limits[k], k + 1, indices[: k + 1], rows[k, : k + 1].copy())
        instance.run()
        solution = instance.getSolution()
        yield -np.array(solution.row_dual)[extra:], np.array(solution.col_value)[extra:]


def best_times(loops: dict[str, list[Loop]], payoffs: np.ndarray, rounds: int = 7) -> dict[str, float]:
    """CPU seconds for each solver's best formulation. They take turns, and every answer is checked."""
    times = dict.fromkeys(loops, math.inf)
    for _ in range(rounds):
        for name, ways in loops.items():
            for loop in ways:
                began = time.process_time()
                answers = list(loop(payoffs))
                seconds = time.process_time() - began
                for size, (x, y) in zip(SIZES, answers, strict=True):
                    if relative_gap(payoffs[:size, :size], x.tolist(), y.tolist()) > GAP:
                        raise RuntimeError(f"{name} misses the gap at {size} actions.")
                times[name] = min(times[name], seconds)
    return times


_FIRST_SOLVE = """
import time, torch
from torchpp import MatrixGame, solve
payoffs, began = torch.rand(10, 10), time.process_time()
solve(MatrixGame(payoffs))
print(time.process_time() - began)
"""


def main() -> None:
    torch.set_num_threads(1)
    payoffs = in_order_of_discovery(np.random.default_rng(0).uniform(-1, 1, (1000, 1000)))
    loops: dict[str, list[Loop]] = {
        "torchpp with start=": [partial(with_torchpp, True)],
        "torchpp without": [partial(with_torchpp, False)],
        "HiGHS, a new model each round": [
            partial(with_highs_afresh, solve) for solve in formulations("HiGHS simplex", True, False)
        ],
        "HiGHS, one model that grows": [
            partial(with_highs_growing, build) for build in (value_program, packing_program)
        ],
    }
    times = best_times(loops, payoffs)
    print("| Solver | Milliseconds | Over torchpp with start= |\n|---|---|---|")
    for name, seconds in times.items():
        print(f"| {name} | {1e3 * seconds:.1f} | {seconds / times['torchpp with start=']:.1f} |")
    first = subprocess.run([sys.executable, "-c", _FIRST_SOLVE], capture_output=True, check=True).stdout
    print(f"\nThe first solve in a new process, after the imports: {1e3 * float(first):.1f} ms")


if __name__ == "__main__":
    main()
