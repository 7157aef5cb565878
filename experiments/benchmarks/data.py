"""Games over datasets: `python -m experiments.benchmarks.data [passes] [peers] [memory] [cvar]`.

Times are CPU seconds on one thread.
"""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchpp
from experiments.benchmarks import data_peers as peers
from experiments.benchmarks import data_problems as problems
from experiments.benchmarks.data_problems import Batch, MappedBatches, classifier, group_risk
from torchpp.sets import CappedSimplex, Simplex

RESIDUAL = 1e-4
BATCH_SIZE = 1000
PEER_PASSES = 40
MEMORY_STEPS = 8
"""Equally many at both sizes, since L-BFGS keeps two vectors for each."""
SETTINGS = {
    peers.svrg: [(256, 0.25, 0.01), (64, 0.1, 0.002), (64, 0.1, 0.01), (64, 0.1, 0.025), (64, 0.15, 0.01)],
    peers.extragradient: [(256, 0.3, 0.03), (256, 1.0, 0.03), (256, 0.1, 0.01)],
}
"""The batch size, and the step sizes of the model and of the adversary."""


def timed_solve(game: torchpp.Game, **options: Any) -> tuple[torchpp.Solution, float]:
    began = time.process_time()
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpp.ConvergenceWarning)
        return torchpp.solve(game, **options), time.process_time() - began


def robust_game(risk: Callable[..., Tensor], data: Iterable[Any] | None) -> torchpp.Game:
    return torchpp.Game.saddle(risk, [classifier(problems.SIDE**2), Simplex(peers.GROUPS)], data=data)


def table(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


class _OwnDataset(TensorDataset):
    """Like any class of the user's, it is read one example at a time."""


def passes(rows: int) -> None:
    data = problems.images(rows)
    whole, by_rows = (
        DataLoader(kind(*data), BATCH_SIZE, shuffle=True) for kind in (TensorDataset, _OwnDataset)
    )
    games = {
        "in memory": robust_game(lambda model, weights: group_risk(model, weights, data), None),
        "shuffled `DataLoader` on a `TensorDataset`": robust_game(group_risk, whole),
        "the same on a `Dataset` that is read row by row": robust_game(group_risk, by_rows),
    }
    table("Data", "Passes", "Residual", "Seconds", "Over in memory")
    seconds: list[float] = []
    for name, game in games.items():
        solution, taken = timed_solve(game, select="any", atol=RESIDUAL)
        seconds.append(taken)
        weights, mixture = solution.strategies
        point = (weights[:-10].view(10, -1), weights[-10:], mixture)
        found = peers.residual(point, peers.force(point, data))
        count = solution.passes or solution.operator_calls
        row(name, count, f"{found:.1e}", f"{taken:.1f}", f"{taken / seconds[0]:.2f}")


def stochastic_peers(rows: int) -> None:
    data = problems.images(rows)
    table("Method", "Batch size and steps", "Passes", "Least residual", "Seconds")
    for method, settings in SETTINGS.items():
        for size, *steps in settings:
            began, least = time.process_time(), torch.inf
            for count, residual in method(data, size, (steps[0], steps[1])):
                least = min(least, residual)
                if least <= RESIDUAL or count >= PEER_PASSES:
                    break
            row(method.__name__, (size, *steps), count, f"{least:.1e}", f"{time.process_time() - began:.0f}")


def _megabytes_in_use() -> float:
    """Linux's count of the process's own pages, which leaves out those of mapped files."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["RssAnon"].split()[0]) / 1024


def _peak_of_solve(folder: Path) -> tuple[int, float, float]:
    """In a process of its own. Memory is read at each batch, when that batch's graph is alive."""
    torch.set_num_threads(1)
    peaks = [before := _megabytes_in_use()]

    def risk(model: nn.Linear, weights: Tensor, batch: Batch) -> Tensor:
        loss = group_risk(model, weights, batch)
        peaks[0] = max(peaks[0], _megabytes_in_use())
        return loss

    game = robust_game(risk, MappedBatches(folder, BATCH_SIZE))
    solution, _ = timed_solve(game, select="any", atol=RESIDUAL, max_steps=MEMORY_STEPS)
    return solution.passes, float(solution.v.norm()), peaks[0] - before


def memory(rows: int) -> None:
    table("Rows", "File, MB", "Passes", "Residual", "Peak memory of the solve, MB")
    for count in (rows, 10 * rows):
        with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
            MappedBatches.write(Path(folder), count)
            taken, residual, peak = pool.apply(_peak_of_solve, (Path(folder),))
            size = (Path(folder) / "0.npy").stat().st_size / 2**20
        row(f"{count:,}", f"{size:,.0f}", taken, f"{residual:.1e}", f"{peak:.0f}")


def cvar(_: int) -> None:
    pixels, labels = data = problems.digits()
    count = len(labels)
    table(
        "Ridge", "Options", "Status", "Calls", "Objective", "Seconds", "Within 1% after", "Adam", "Over Adam"
    )
    for ridge in (1e-2, 1e-3):

        def risk(model: nn.Linear, weights: Tensor, ridge: float = ridge) -> Tensor:
            losses = nn.functional.cross_entropy(model(pixels), labels, reduction="none")
            return weights @ losses + problems.penalty(model, ridge)

        model, weights = classifier(64), CappedSimplex(count, 1 / (problems.CVAR_LEVEL * count))
        game, adam = torchpp.Game.saddle(risk, [model, weights]), None

        def objective(point: Tensor, ridge: float = ridge) -> float:
            trained = classifier(64).requires_grad_(False)
            nn.utils.vector_to_parameters(point[:650], trained.parameters())
            return float(peers.cvar(trained, data, ridge))

        for options in ({"select": "any", "atol": RESIDUAL}, {"select": "any"}, {}):
            solution, seconds = timed_solve(game, **options)
            best = objective(solution.point)
            if adam is None:
                rates = (0.03, 0.1, 0.2, 0.3, 0.5)
                adam = min(peers.adam_seconds(data, ridge, rate, 1.01 * best) for rate in rates)
            close = next(
                each.step for each in torchpp.iterate(game, **options) if objective(each.point) <= 1.01 * best
            )
            early = timed_solve(game, select="any", atol=RESIDUAL, max_steps=close)[1]
            status = torchpp.Status(int(solution.status)).name
            times = (f"{each:.2f}" for each in (seconds, early, adam))
            row(
                ridge,
                options or "default",
                status,
                solution.operator_calls,
                f"{best:.5f}",
                *times,
                f"{seconds / adam:.1f}",
            )


def main() -> None:
    parts = {"passes": passes, "peers": stochastic_peers, "memory": memory, "cvar": cvar}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--rows", type=int, default=60_000)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    torch.set_num_threads(1)
    # The first solve loads modules, which is no part of any other.
    timed_solve(torchpp.Game.saddle(lambda x, y: x @ x - y @ y + x.sum(), [20, 20]))
    for name in arguments.parts or parts:
        torch.manual_seed(0)
        parts[name](arguments.rows)


if __name__ == "__main__":
    main()
