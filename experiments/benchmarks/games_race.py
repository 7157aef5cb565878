"""Time the peers on one case. Each try runs in its own process, so that a slow one can be stopped."""

import math
import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks.games_cases import Case, games_of, payoff_range, relative_gap
from experiments.benchmarks.games_peers import Strategies, formulations

_TIGHTENINGS = (1.0, 0.3, 0.03, 1e-3)
"""A peer's own tolerance is not the gap. It gets the loosest of these multiples that meets the gap."""


class Time(NamedTuple):
    seconds: float
    finished: bool
    """If not, `seconds` is when the peer was stopped; infinite if it never met the gap."""


def best_of_few(run: Callable[[], Any], after_first: Callable[[], None] = lambda: None) -> tuple[float, Any]:
    """The least time of seven runs, but of at least 1 and at most about 2 seconds; and the last result."""
    times: list[float] = []
    spent = 0.0
    while (spent < 2 and len(times) < 7) or spent < 1:
        began = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - began)
        spent += times[-1]
        if len(times) == 1:
            after_first()
    return min(times), result


def _try(case: Case, solve: Callable[..., Strategies], tol: float, threads: int, pipe: Connection) -> None:
    games = games_of(case.build())
    scaled = [game / payoff_range(game) for game in games]
    solve(np.array([[1.0, -1.0], [-1.0, 2.0]]), tol, threads)
    pipe.send("ready")
    seconds, answers = best_of_few(
        lambda: [solve(game, tol, threads) for game in scaled], after_first=lambda: pipe.send("done")
    )
    pipe.send(
        (seconds, max(relative_gap(game, *answer) for game, answer in zip(games, answers, strict=True)))
    )


def _time(case: Case, solve: Callable[..., Strategies], threads: int, limit: float) -> Time:
    context = multiprocessing.get_context("spawn")
    for tightening in _TIGHTENINGS:
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=_try, args=(case, solve, tightening * case.gap, threads, theirs))
        process.start()
        theirs.close()
        try:
            ours.recv()
            if not ours.poll(limit):
                return Time(limit, finished=False)
            ours.recv()
            seconds, gap = ours.recv()
        except EOFError:
            break
        finally:
            process.kill()
            process.join()
        if gap <= case.gap:
            return Time(seconds, finished=True)
    return Time(math.inf, finished=False)


def race(
    case: Case, peers: list[str], dense: bool, threads: int, cap: float, patience: float
) -> dict[str, Time]:
    """Each peer's best formulation. A try is stopped after `patience` times the best time so far."""
    times, fastest = {}, math.inf
    # The likely winner goes first, to set the limit for the others.
    for peer in sorted(peers, key=lambda peer: (peer == "PDLP") != (case.select == "any")):
        tries = []
        for solve in formulations(peer, dense, case.both_sides):
            tries.append(_time(case, solve, threads, min(cap, max(1.0, patience * fastest))))
            if tries[-1].finished:
                fastest = min(fastest, tries[-1].seconds)
        if tries:
            times[peer] = min(tries, key=lambda each: (not each.finished, each.seconds))
    return times
