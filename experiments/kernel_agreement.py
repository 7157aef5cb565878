"""Compare the compiled kernel with the tensor path on seeded games with ties, clones, masks and bad scaling.

python -m experiments.kernel_agreement --games 100000
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from numpy.random import Generator

import torchpp
from experiments import game_families as families
from experiments import scaled_games
from torchpp import _kernel
from torchpp._driver.direct import take_direct_step
from torchpp._driver.stopping import Stopping
from torchpp._problems.task import Claim

BATCH = 125
NEAREST = Stopping(select="nearest", tol=None, atol=None, max_steps=None, max_seconds=None)


def _tenths(rng: Generator, n: int, m: int) -> np.ndarray:
    """Ties that rounding has broken."""
    return rng.integers(0, 11, (n, m)) / 10


def _wins(rng: Generator, n: int, m: int) -> np.ndarray:
    return rng.integers(0, 2, (n, m)).astype(float)


def _tournament(rng: Generator, n: int, m: int) -> np.ndarray:
    upper = np.triu(families.small_integers(rng, n, n), 1)
    return upper - upper.T


def _masked_ties(rng: Generator, n: int, m: int) -> np.ndarray:
    table = families.small_integers(rng, n, m)
    table[rng.permutation(n)[: rng.integers(n)]] = -1e9
    table[:, rng.permutation(m)[: rng.integers(m)]] = 1e9
    return table


def _scaled_clones(rng: Generator, n: int, m: int) -> np.ndarray:
    return families.badly_scaled(rng, n, m)[rng.integers(n, size=n)][:, rng.integers(m, size=m)]


def _scaled_ties(rng: Generator, n: int, m: int) -> np.ndarray:
    return families.small_integers(rng, n, m) * 4.0 ** rng.integers(-5, 6, (n, 1))


def _scaled(family: str, rng: Generator, n: int, m: int) -> np.ndarray:
    return scaled_games.FAMILIES[family](rng, rng.normal(size=(n, m)))


FAMILIES: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    "uniform": families.uniform,
    "small integers": families.small_integers,
    "wins": _wins,
    "tenths": _tenths,
    "tournament": _tournament,
    "mostly zero": families.mostly_zero,
    "low rank": families.low_rank,
    "clones": families.cloned,
    "masked ties": _masked_ties,
    "masked cells": families.masked_cells,
    "scaled clones": _scaled_clones,
    "scaled ties": _scaled_ties,
    **{f"scaled: {name}": partial(_scaled, name) for name in scaled_games.FAMILIES},
}


@contextmanager
def tensor_path() -> Iterator[None]:
    before, _kernel.enabled = _kernel.enabled, False
    try:
        yield
    finally:
        _kernel.enabled = before


def draw(
    family: str, seed: int, count: int = BATCH
) -> tuple[torchpp.MatrixGame, torch.Tensor | None, object]:
    """A batch of one shape, its anchor and its start. The seed also picks the dtype and the aims."""
    rng = np.random.default_rng([seed, *family.encode()])
    n, m = rng.integers(2, 25 if seed % 5 == 4 else 11, 2)
    payoffs = torch.tensor(np.stack([FAMILIES[family](rng, n, m) for _ in range(count)]))
    payoffs = payoffs.float() if seed % 4 == 3 else payoffs
    game = torchpp.MatrixGame(-payoffs, row_minimizes=True) if seed % 7 == 6 else torchpp.MatrixGame(payoffs)
    anchor, start = torch.tensor(rng.normal(scale=0.4, size=(2, count, sum(payoffs.shape[1:]))))
    return game, anchor if seed % 2 else None, start if seed % 3 == 2 else None


def compare(game: torchpp.MatrixGame, anchor: torch.Tensor | None, start: object) -> tuple[list[str], float]:
    """The outcome for each game, and the most pivots for each action of a game."""
    step = take_direct_step(game, anchor, start, None, NEAREST)
    if step is None:
        return ["handed on"] * len(game.payoffs), 0.0
    with tensor_path(), warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpp.ConvergenceWarning)
        theirs = torchpp.solve(game, anchor)
    ours, solved, task = step.certificate(), step.elements(), game._task(anchor, None)
    task, claim = task.subset(solved), step.progress(task.subset(solved), solved, True).claim
    certificate = task.certify(Claim(claim.triple, witness=claim.witness))
    grade = NEAREST.grade(certificate, certificate.distance_bound, task.anchor)
    accuracy = 1e-6 if theirs.point.dtype == torch.float64 else 1e-3
    apart = (ours.triple.y - theirs.point).abs().amax(-1)

    outcomes = ["handed on"] * len(apart)
    for element, certified in zip(solved.tolist(), (grade.solved & grade.near).flatten(), strict=True):
        if not certified:
            outcomes[element] = "NOT CERTIFIED"
        elif not theirs.converged[element]:
            outcomes[element] = "kernel alone"
        else:
            outcomes[element] = "agree" if apart[element] <= accuracy else "DIFFER"
    return outcomes, step.pivots / theirs.point.shape[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=100_000, help="in all; rounded up to whole batches")
    parser.add_argument("--only", default="", help="the families whose names contain this")
    options = parser.parse_args()
    if not _kernel.enabled:
        parser.error(_kernel.describe())
    total: Counter[str] = Counter()
    for family in (name for name in FAMILIES if options.only in name):
        results = [
            compare(*draw(family, seed)) for seed in range(-(-options.games // (BATCH * len(FAMILIES))))
        ]
        counts = Counter(outcome for outcomes, _ in results for outcome in outcomes)
        total += counts
        pivots = max(pivots for _, pivots in results)
        print(f"{family:20}at most {pivots:.1f} pivots an action ", dict(counts.most_common()), flush=True)
    print(f"All {total.total():,} games:", dict(total.most_common()))


if __name__ == "__main__":
    main()
