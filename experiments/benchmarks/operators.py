"""The default method against tuned first-order loops: `python -m experiments.benchmarks.operators`."""

import argparse
import time
from statistics import geometric_mean

import torch

import torchpp
from experiments.benchmarks.operators_baselines import BASELINES, Cost, measure
from experiments.benchmarks.operators_problems import PROBLEMS, Case, build

TOLERANCE = 1e-8
CAP = 40_000


def measure_default(case: Case) -> Cost:
    """A whole `solve`, with its checks. Its ‖v‖ is never below the residual that the baselines must reach."""
    times = []
    for _ in range(2):
        began = time.process_time()
        solution = torchpp.solve(torchpp.Inclusion(case.F, case.B), case.start, select="any", atol=TOLERANCE)
        times.append(time.process_time() - began)
    return Cost(solution.operator_calls, min(times), bool(case.residual(solution.point) <= TOLERANCE))


def cell(cost: Cost) -> str:
    return f"{cost.calls:,}{'' if cost.finished else '†'} / {cost.seconds:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="draws other instances of the problems")
    parser.add_argument("--only", nargs="+", default=[""], help="words from the names of the rows to run")
    options = parser.parse_args()
    # With one thread CPU time is the time on the clock, less what other programs took.
    torch.set_num_threads(1)

    print(f"Operator calls / CPU seconds to a natural residual of {TOLERANCE:g}.\n")
    print(f"| Problem | d | Newton | {' | '.join(BASELINES)} | Fewer calls | Less time |")
    print("|---" * (5 + len(BASELINES)) + "|")
    calls, seconds = [], []
    for name in (name for name in PROBLEMS if any(word in name for word in options.only)):
        case = build(name, options.seed)
        ours, theirs = measure_default(case), []
        for baseline in BASELINES.values():
            with torch.no_grad():
                theirs.append(measure(case, baseline, TOLERANCE, CAP))
            # In turns, so that a change in the machine's load falls on both.
            ours = min(ours, measure_default(case))
        calls.append(min(cost.calls for cost in theirs) / ours.calls)
        seconds.append(min(cost.seconds for cost in theirs) / ours.seconds)
        costs = " | ".join(cell(cost) for cost in (ours, *theirs))
        print(f"| {name} | {len(case.start)} | {costs} | {calls[-1]:.1f}× | {seconds[-1]:.2f}× |", flush=True)
    print(f"\n† did not reach the residual. A baseline is then counted at its cap of {CAP:,} calls.")
    print(
        f"\nAgainst the best baseline on each problem, in geometric mean: {geometric_mean(calls):.1f} times "
        f"fewer calls and {geometric_mean(seconds):.2f} times less time. "
        f"At worst Newton takes {1 / min(calls):.2f} times the best baseline's calls."
    )


if __name__ == "__main__":
    main()
