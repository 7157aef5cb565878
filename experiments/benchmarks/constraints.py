"""Constrained problems beside their peers, on one core: `python -m experiments.benchmarks.constraints`.

A time covers set-up and solve from ready matrices. A peer gets its quickest formulation that is accurate.
"""

import argparse
import math
import multiprocessing
import re
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

import torchpp
from experiments.benchmarks import constraints_peers as peers
from experiments.benchmarks import constraints_problems as problems
from experiments.published_programs import FOLDER, index
from torchpp.sets import Simplex

ACCURATE = 1e-6
RUNS, RUN_SECONDS = 7, 2  # A time is the least of so many runs, or of as many as start in so long.
COMPARISON = ("Problem", "torchpp, s", "Peer, s", "Ratio", "Error", "Status", "Peer", "Its error")


class Result(NamedTuple):
    seconds: float
    error: float
    status: str

    @property
    def accurate(self):
        return self.error <= ACCURATE


def measure(solve, problem, runs=RUNS):
    """Taking the least time leaves out the warm-up, unless one run is so long that it hardly counts."""
    times = []
    while len(times) < runs and sum(times) < RUN_SECONDS * (3 if len(times) == 1 else 1):
        began = time.process_time()
        try:
            answer, status = solve()
        except Exception as failure:  # One refusal should not cost the rest of the table.
            return Result(math.inf, math.inf, f"{type(failure).__name__}: {str(failure)[:60]}")
        times.append(time.process_time() - began)
    error = problem.error(answer)
    return Result(min(times), math.inf if math.isnan(error) else error, status)


def ours(problem, seconds, state=None, **settings):
    def solve():
        anchor = getattr(problem, "anchor", None)
        solution = torchpp.solve((state or problem.state)(), anchor, max_seconds=seconds, **settings)
        status = ", ".join(torchpp.Status(code).name for code in solution.status.unique().tolist())
        return getattr(problem, "backward", lambda point: point)(solution.point), status

    return solve


def quickest(formulations, problem):
    """The name and result of the quickest accurate formulation, or else of the most accurate one."""
    trials = {name: measure(solve, problem, runs=2) for name, solve in formulations.items()}
    name = min(trials, key=lambda name: (max(trials[name].error, ACCURATE), trials[name].seconds))
    return name, min(trials[name], measure(formulations[name], problem))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def compare(label, own, name, other, *more):
    figures = f"{own.seconds:.3g}", f"{other.seconds:.3g}", f"{own.seconds / other.seconds:.2f}"
    row(label, *figures, f"{own.error:.0e}", own.status, name, f"{other.error:.0e}", *more)


def maros_meszaros(options):
    if not options.folder.is_dir():
        print(f"\n{options.folder} is not there, so the Maros–Mészáros programs are skipped. See --folder.")
        return
    solvers = ('select="any"', 'select="nearest"', "Clarabel")
    results = {solver: [] for solver in solvers}
    if options.files:
        table("Maros–Mészáros: seconds, error, status", "Program", "Variables", *solvers)
    for name, (size, _) in index(options.folder).items():
        program = problems.maros_meszaros(name, options.folder)
        solves = [ours(program, options.seconds, select=select) for select in ("any", "nearest")]
        found = [measure(solve, program, runs=3) for solve in (*solves, peers.program(program)["Clarabel"])]
        for solver, result in zip(solvers, found, strict=True):
            results[solver].append(result)
        if options.files:
            row(name, size, *(f"{each.seconds:.3g}, {each.error:.0e}, {each.status}" for each in found))
    columns = "Solver", "Solved to 1e-6", "Converged", "Converged wrongly", "Median time over Clarabel's"
    table(f"{len(results['Clarabel'])} Maros–Mészáros programs. Wrongly means an error above 1e-6.", *columns)
    for solver, found in results.items():
        converged = [each for each in found if each.status in ("CONVERGED", "Solved")]
        ratios = [own.seconds / other.seconds for own, other in zip(found, results["Clarabel"], strict=True)]
        solved, wrong = sum(each.accurate for each in found), sum(not each.accurate for each in converged)
        row(solver, solved, len(converged), wrong, f"{statistics.median(ratios):.2f}")


def beside_peer(label, problem, formulations, options):
    own = measure(ours(problem, options.seconds), problem)
    compare(label, own, *quickest(formulations(problem), problem))
    return own


def transport(options):
    beside_peer("least-norm transport, 100×100", problems.transport(), peers.transport, options)


def mean_field(options):
    symmetric = beside_peer("mean-field game, 10×10×20", problems.mean_field(), peers.mean_field, options)
    game = problems.mean_field(kind="non-symmetric")
    compare(
        "the same, non-symmetric", measure(ours(game, options.seconds), game), "ours, symmetric", symmetric
    )
    beside_peer("the same, nonlinear", problems.mean_field(kind="nonlinear"), peers.mean_field, options)


def layer(options):
    for shared, label in ((True, "shared matrices"), (False, "a matrix for each")):
        beside_peer(f"QP layer, {label}", problems.layer(shared), peers.layer, options)


def market(options):
    beside_peer("Fisher market, 100×50", problems.market(), peers.market, options)


def cournot(options):
    game = problems.cournot()
    own, by_hand = (measure(ours(game, options.seconds, state), game) for state in (None, game.state_by_hand))
    compare("Cournot, 200 firms", own, "ours, hand-written operator", by_hand)


def simplices(_):
    problem = problems.simplices()
    product, simplex = problem.state(), Simplex(problem.point.shape[-1])
    own = measure(lambda: (product.project(problem.point.flatten()), ""), problem, runs=100)
    batched = measure(lambda: (simplex.project(problem.point), ""), problem, runs=100)
    compare("projection on 400 simplices", own, "ours, one batched call", batched)


def added_megabytes(build, tiny, formulations, name, seconds):
    """The memory that one solve adds at its peak. `name` is the peer's formulation, or None for torchpp."""
    peers.use_one_core()
    warnings.simplefilter("ignore", torchpp.ConvergenceWarning)
    warm_up, solve = (formulations(each)[name] if name else ours(each, seconds) for each in (tiny(), build()))
    warm_up()  # Loading libraries is no part of a solve.

    def megabytes(field):
        return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6

    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = megabytes("VmRSS")
    solve()
    return megabytes("VmHWM") - before


def memory(*arguments):
    """In a fresh process, which holds no freed memory. It needs Linux's /proc."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        task = pool.submit(added_megabytes, *arguments)
        if task.exception() is None:
            return task.result()
    warnings.warn(f"Memory was not measured: {task.exception()!r}", stacklevel=1)
    return math.nan


def growth(label, build, sizes, formulations, options, large_must_have=""):
    """`sizes` are the arguments of a warm-up, a problem, and one with ten times its variables."""
    tiny, *builders = (partial(build, *size) for size in sizes)
    figures = []
    for size, builder, must_have in zip(sizes[1:], builders, ("", large_must_have), strict=True):
        problem = builder()
        own = measure(ours(problem, options.seconds), problem)
        name, other = quickest({k: v for k, v in formulations(problem).items() if must_have in k}, problem)
        megabytes = [memory(builder, tiny, formulations, each, options.seconds) for each in (None, name)]
        compare(f"{label}, {'×'.join(map(str, size))}", own, name, other, *(f"{mb:.0f}" for mb in megabytes))
        figures.append(torch.tensor([own.seconds, other.seconds, *megabytes]))
    factors = [f"{factor:.1f}×" for factor in (figures[1] / figures[0]).tolist()]
    row("growth", *factors[:2], *[""] * 5, *factors[2:])


def large_transport(options):
    growth(
        "transport by side", problems.transport, [(20,), (100,), (316,)], peers.transport, options, "qdldl"
    )


def long_mean_field(options):
    sizes = [(4, 5), (10, 20), (10, 200)]
    growth("mean field by side and steps", problems.mean_field, sizes, peers.mean_field, options, "1e-08")


def wide_mean_field(options):
    """Here qdldl takes Clarabel eight times as long as faer, so it is not tried."""
    sizes, only = [(4, 5), (10, 20), (32, 20)], "with masses, faer, 1e-08"
    growth("mean field by side and steps", problems.mean_field, sizes, peers.mean_field, options, only)


COMPARISONS = (transport, mean_field, layer, market, cournot, simplices)
GROWTHS = (large_transport, long_mean_field, wide_mean_field)


def main():
    names = [part.__name__ for part in (maros_meszaros, *COMPARISONS, *GROWTHS)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--folder", type=Path, default=FOLDER, help="of the Maros–Mészáros programs")
    parser.add_argument("--files", action="store_true", help="a row for each of those programs")
    parser.add_argument("--seconds", type=float, default=300, help="max_seconds for each of torchpp's solves")
    options = parser.parse_args()
    peers.use_one_core()
    warnings.simplefilter("ignore", torchpp.ConvergenceWarning)

    if "maros_meszaros" in options.only:
        maros_meszaros(options)
    for title, parts, more in (
        ("The ratio is torchpp's time over the peer's.", COMPARISONS, ()),
        ("Ten times the variables, with the memory that a solve adds.", GROWTHS, ("torchpp, MB", "Peer, MB")),
    ):
        if chosen := [part for part in parts if part.__name__ in options.only]:
            table(title, *COMPARISON, *more)
            for part in chosen:
                part(options)


if __name__ == "__main__":
    main()
