"""PyTorch calls and host syncs, as a GPU would see them: `python -m experiments.benchmarks.launches`."""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial

import torch

from experiments.benchmarks.launch_counter import Counts, count
from experiments.benchmarks.launches_learned import learned_problems
from torchpp import ConvergenceWarning, Inclusion, MatrixGame, methods, solve
from torchpp.operators import Affine
from torchpp.sets import Box

Call = Callable[[], object]
STEPS = 320, 960
"""The cost of a step is the difference between solves of these lengths, so it includes the checks."""


def uniform(*shape: int, seed: int = 0) -> torch.Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.empty(shape, dtype=torch.float64).uniform_(-1, 1, generator=generator)


def large_game(device: str) -> Call:
    return partial(solve, MatrixGame(uniform(1000, 1000).to(device)))


def small_games(device: str) -> Call:
    return partial(solve, MatrixGame(uniform(4096, 20, 20).to(device)))


def primal_dual(device: str, steps: int) -> Call:
    game = MatrixGame(uniform(200, 200).to(device))
    return partial(solve, game, method=methods.PrimalDual(), max_steps=steps)


def rotation(device: str) -> Inclusion:
    matrix = uniform(50, 50).to(device)
    return Inclusion(Affine(matrix - matrix.T, uniform(50, seed=1).to(device)), Box(-1.0, 1.0))


def tseng(device: str, steps: int) -> Call:
    return partial(solve, rotation(device), method=methods.Tseng(), max_steps=steps)


def count_steps(prepare: Callable[[str, int], Call], steps: tuple[int, int] = STEPS) -> Counts:
    """The mean over the steps between the two numbers."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        short, long = (vars(count(partial(prepare, steps=each))) for each in steps)
    between = steps[1] - steps[0]
    return Counts(
        *(Counter({at: n / between for at, n in (long[kind] - short[kind]).items()}) for kind in long)
    )


ROWS = {
    "one 1000×1000 game": partial(count, large_game),
    "4,096 games of 20×20": partial(count, small_games),
    "128 learned problems, d = 64, float32, in a box": partial(count, learned_problems),
    "a step of PrimalDual": partial(count_steps, primal_dual),
    "a step of Tseng": partial(count_steps, tseng),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    parser.add_argument("--places", type=int, default=0, help="list this many of the lines that call most")
    arguments = parser.parse_args()
    print("| Solve | Calls | Syncs |\n|---|---|---|")
    for name, measure in ROWS.items():
        if arguments.only in name:
            counts = measure()
            print(f"| {name} | {round(counts.calls, 1):,} | {round(counts.syncs, 2):,} |", flush=True)
            for kind, places in vars(counts).items():
                for place, number in places.most_common(arguments.places):
                    print(f"    {number:8g} {kind.replace('_', ' ')} {place}")


if __name__ == "__main__":
    main()
