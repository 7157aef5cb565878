"""torchpp beside HiGHS, Clarabel, Nashpy and PDLP on zero-sum games.

Run `python -m experiments.benchmarks.games`, with the `bench` and `plot` extras installed.
"""

import argparse
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from scipy import sparse

from experiments.benchmarks.games_cases import (
    GENERATED,
    Case,
    games_of,
    payoff_range,
    real_tables,
    relative_gap,
)
from experiments.benchmarks.games_peers import PEERS
from experiments.benchmarks.games_race import Time, best_of_few, race


class Row(NamedTuple):
    case: Case
    seconds: float
    method: str
    peers: dict[str, Time]

    @property
    def fastest(self) -> Time:
        return min(self.peers.values(), key=lambda time: (not time.finished, time.seconds))

    @property
    def lead(self) -> float:
        return self.fastest.seconds / self.seconds


def time_torchpp(case: Case, device: str, threads: int) -> tuple[float, str]:
    """From the array on the host to the strategies on the host. Infinite if the answer misses the gap."""
    # The peers' processes import this module, and must not pay for torch.
    import torch

    import torchpp

    torch.set_num_threads(threads)
    payoffs = case.build()
    games = games_of(payoffs)
    given = payoffs if sparse.issparse(payoffs) else torch.from_numpy(payoffs)
    options = (
        {} if case.at_defaults else {"select": case.select, "atol": case.gap * min(map(payoff_range, games))}
    )

    def run() -> tuple[torchpp.Solution, Sequence[torch.Tensor]]:
        if device == "cpu":
            solution = torchpp.solve(torchpp.MatrixGame(given), **options)
            return solution, solution.strategies
        solution = torchpp.solve(torchpp.MatrixGame(given).to(device), **options)
        return solution, [part.cpu() for part in solution.strategies]

    seconds, (solution, strategies) = best_of_few(run)
    xs, ys = (part.reshape(len(games), -1) for part in strategies)
    gap = max(map(relative_gap, games, xs.numpy(), ys.numpy()))
    return seconds if solution.converged.all() and gap <= case.gap else math.inf, solution.method


def _cell(time: Time | None) -> str:
    if time is None:
        return "dense only"
    if math.isinf(time.seconds):
        return "misses the gap"
    return f"{'' if time.finished else '> '}{time.seconds:.3g}"


def _line(row: Row, peers: list[str]) -> str:
    cells = [
        row.case.name,
        f"{row.case.gap:.0e}, {row.case.select}",
        row.method,
        _cell(Time(row.seconds, True)),
    ]
    if row.peers:
        lead = f"{'' if row.fastest.finished else '> '}{row.lead:.{1 if row.lead >= 1 else 2}f}"
        cells += [*(_cell(row.peers.get(peer)) for peer in peers), lead]
    return f"| {' | '.join(cells)} |"


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1 + 0.32 * len(rows)), layout="constrained")
    axes = figure.subplots()
    colours = ["tab:blue" if row.lead >= 1 else "tab:orange" for row in rows]
    bars = axes.barh([row.case.name for row in rows], [row.lead - 1 for row in rows], left=1, color=colours)
    axes.bar_label(bars, [f"{'' if row.fastest.finished else '> '}{row.lead:.2g}" for row in rows], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="the fastest peer's time over torchpp's (above 1: torchpp is faster)")
    axes.margins(x=0.12)
    axes.invert_yaxis()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("only", nargs="*", help="run the cases whose names contain one of these")
    add("--device", default="cpu", help="for torchpp; the peers run on the CPU")
    add("--threads", type=int, default=os.cpu_count(), help="for every solver")
    add("--data", type=Path, help="a folder with the four real tables")
    add("--cap", type=float, default=120, help="seconds after which any peer is stopped")
    add(
        "--patience", type=float, default=1.3, help="stop a peer after this many times the fastest one's time"
    )
    add("--peers", nargs="+", choices=PEERS, default=PEERS, metavar="PEER", help=f"some of {PEERS}")
    add("--no-peers", action="store_true", help="time torchpp alone")
    add("--plot", type=Path, default=Path("runs/benchmark-games.png"))
    options = parser.parse_args()
    cases = GENERATED + (real_tables(options.data) if options.data else [])
    cases = [case for case in cases if not options.only or any(part in case.name for part in options.only)]
    if not cases:
        parser.error("no case has such a name")

    titles = [
        "Game",
        "Gap",
        "Method",
        "torchpp",
        *([] if options.no_peers else [*options.peers, "Times faster"]),
    ]
    print(f"Seconds, on {options.threads} threads.\n\n| {' | '.join(titles)} |\n|{'---|' * len(titles)}")
    rows = []
    for case in cases:
        seconds, method = time_torchpp(case, options.device, options.threads)
        dense = not sparse.issparse(case.build())
        peers = (
            {}
            if options.no_peers
            else race(case, options.peers, dense, options.threads, options.cap, options.patience)
        )
        rows.append(Row(case, seconds, method, peers))
        print(_line(rows[-1], options.peers), flush=True)
    if not options.no_peers:
        plot([row for row in rows if 0 < row.lead < math.inf], options.plot)
        print(f"\nPlot: {options.plot}")


if __name__ == "__main__":
    main()
