"""The games of the benchmark, and the gap by which every answer is judged."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from experiments import game_families as families


class Case(NamedTuple):
    name: str
    build: Callable[[], Any]
    """Gives an array `(n, m)` or `(games, n, m)`, or a sparse matrix."""
    gap: float = 1e-8
    """As a fraction of the payoff range."""
    select: str = "nearest"
    both_sides: bool = False
    """Whether the two players' linear programs differ in kind."""
    at_defaults: bool = False
    """Whether torchpp gets no options. Its default tolerance is at most 1e-8 of the range."""


def _draw(family: Callable[..., np.ndarray], n: int, m: int) -> np.ndarray:
    return family(np.random.default_rng(0), n, m)


def _batch() -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (4096, 20, 20))


def _sparse(n: int, entries: int) -> Any:
    rng = np.random.default_rng(0)
    return sparse.csr_matrix((rng.uniform(-1, 1, entries), rng.integers(n, size=(2, entries))), (n, n))


GENERATED = [
    *(
        Case(f"uniform {n}×{n}", partial(_draw, families.uniform, n, n), at_defaults=True)
        for n in (10, 20, 50, 100, 200)
    ),
    Case("uniform 1000×1000", partial(_draw, families.uniform, 1000, 1000)),
    Case("normal 1000×1000", partial(_draw, families.normal, 1000, 1000)),
    Case("low rank plus noise 1000×1000", partial(_draw, families.low_rank_with_noise, 1000, 1000)),
    Case("Blotto 990×990", partial(_draw, families.blotto, 1000, 1000)),
    Case("badly scaled rows 1000×1000", partial(_draw, families.badly_scaled, 1000, 1000), both_sides=True),
    Case("uniform 100×20,000", partial(_draw, families.uniform, 100, 20_000), both_sides=True),
    Case("sparse 1000×1000, 2% full", partial(_sparse, 1000, 20_000)),
    Case("4,096 games of 20×20", _batch, at_defaults=True),
    Case("uniform 4000×4000", partial(_draw, families.uniform, 4000, 4000), 1e-4, "any"),
    Case("sparse 100,000×100,000, 2 million entries", partial(_sparse, 100_000, 2_000_000), 1e-6, "any"),
]

_REAL = ["soccer.txt", "rrps_bots.csv", "atari_agent57_table_minmax.csv", "llmfao_crowd_margin.csv"]


def _read(path: Path) -> np.ndarray:
    if path.suffix == ".txt":
        return np.loadtxt(path)
    return np.loadtxt(path, str, delimiter=",", skiprows=1, quotechar='"', comments=None)[:, 1:].astype(float)


def real_tables(folder: Path) -> list[Case]:
    return [Case(name, partial(_read, folder / name), both_sides=True, at_defaults=True) for name in _REAL]


def games_of(payoffs: Any) -> list[Any]:
    return list(payoffs) if payoffs.ndim == 3 else [payoffs]


def payoff_range(payoffs: Any) -> float:
    return float(payoffs.max() - payoffs.min())


def relative_gap(payoffs: Any, x: np.ndarray, y: np.ndarray) -> float:
    """The duality gap over the payoff range, once x and y are made strategies."""
    x, y = (np.maximum(np.asarray(z, float), 0) for z in (x, y))
    if not (x.sum() > 0 and y.sum() > 0):
        return np.inf
    return float((payoffs @ y).max() / y.sum() - (payoffs.T @ x).min() / x.sum()) / payoff_range(payoffs)
