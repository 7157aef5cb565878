"""Games with a temperature, beside magnetic mirror descent.

python -m experiments.benchmarks.smooth [--only normal kuhn_poker ...] [--limit SECONDS]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchpp
from experiments.benchmarks import smooth_peers as peers
from experiments.benchmarks.smooth_peers import Outcome, Strategies

GAMES, SIZE, TABLE_GOAL, TREE_GOAL = 512, 16, 1e-6, 1e-9
TABLES: dict[str, Callable[[Tensor], Tensor]] = {
    "normal": lambda noise: noise,
    "uniform": lambda noise: torch.erf(noise / 2**0.5),
    "preferences": lambda noise: (noise - noise.mT).sigmoid(),
}
TREES = ("kuhn_poker", "leduc_poker")


def timed(solve: Callable[[], torchpp.Solution]) -> float:
    began = time.process_time()
    solve()
    return time.process_time() - began


def regularised_gap(payoffs: Tensor, reference: Strategies, t: float, strategies: Strategies) -> float:
    x, y = strategies
    gains = (payoffs @ y.unsqueeze(-1)).squeeze(-1), -(x.unsqueeze(-2) @ payoffs).squeeze(-2)
    sides = zip(strategies, reference, gains, strict=True)
    gaps = ((p.log() + gain / t).logsumexp(-1) + z.xlogy(z / p).sum(-1) for z, p, gain in sides)
    return t * float(sum(gaps, torch.tensor(0.0)).max())


def show(name: str, t: float, solution: torchpp.Solution, ours: Outcome, peer: Outcome, goal: float) -> None:
    assert solution.converged.all()
    assert ours.error <= goal
    late = "> " if peer.error > goal else ""
    print(
        f"| {name} | {t:g} | {1e3 * ours.seconds:.0f} ms, {ours.steps} steps | {ours.error:.0e} "
        f"| {late}{1e3 * peer.seconds:,.0f} ms, {peer.steps:,} steps | {peer.error:.0e} "
        f"| {late}{peer.seconds / ours.seconds:.3g} |",
        flush=True,
    )


def race_tables(family: str, t: float, limit: float) -> None:
    generator = torch.Generator().manual_seed(0)
    normal = partial(torch.randn, generator=generator, dtype=torch.float64)
    payoffs = TABLES[family](normal(GAMES, SIZE, SIZE))
    reference = normal(GAMES, SIZE).softmax(-1), normal(GAMES, SIZE).softmax(-1)

    def solve(tol: float) -> torchpp.Solution:
        return torchpp.solve(torchpp.MatrixGame(payoffs, temperature=t, reference=reference), tol=tol)

    exact, solution = solve(1e-11).point, solve(TABLE_GOAL)
    errors: dict[str, Callable[[Strategies], float]] = {
        "distance": lambda strategies: float((torch.cat(strategies, -1) - exact).abs().max()),
        "gap": partial(regularised_gap, payoffs, reference, t),
    }

    def attempt(measure: str, step: float, seconds: float) -> Outcome:
        steps = peers.mirror_descent(payoffs, reference, t, step)
        return peers.run(steps, errors[measure], TABLE_GOAL, seconds)

    for measure, error in errors.items():
        step = peers.tune(partial(attempt, measure), t / payoffs.var().item(), TABLE_GOAL, limit / 4)
        seconds, outcomes = [], []
        while len(outcomes) < 3 and sum(each.seconds for each in outcomes) < limit:
            seconds += [timed(partial(solve, TABLE_GOAL)) for _ in range(2)]
            outcomes.append(attempt(measure, step, limit))
        ours = Outcome(min(seconds), solution.steps, error((*solution.strategies,)))
        show(f"{family}, {measure}", t, solution, ours, min(outcomes), TABLE_GOAL)


def race_trees(name: str, t: float, limit: float) -> None:
    import pyspiel
    from open_spiel.python.algorithms.mmd_dilated import MMDDilatedEnt

    spiel = pyspiel.load_game(name)
    game = torchpp.openspiel.from_game(spiel, temperature=t)
    solution, seconds, outcomes = torchpp.solve(game), [], []
    while len(outcomes) < 3 and sum(each.seconds for each in outcomes) < limit / 2:
        solver = MMDDilatedEnt(spiel, alpha=t)
        seconds += [timed(partial(torchpp.solve, game)) for _ in range(5)]
        gap = partial(lambda solver, _: solver.get_gap(), solver)
        outcomes.append(peers.run(peers.dilated_steps(solver), gap, TREE_GOAL, limit))
    error = abs(peers.dilated_gap(solver, torchpp.openspiel.to_policy(game, solution)))
    show(name, t, solution, Outcome(min(seconds), solution.steps, error), min(outcomes), TREE_GOAL)


def main() -> None:
    parser = argparse.ArgumentParser(description="Games with a temperature, beside magnetic mirror descent.")
    parser.add_argument("--only", nargs="+", choices=[*TABLES, *TREES], default=[*TABLES, *TREES])
    parser.add_argument("--temperatures", nargs="+", type=float, help="default: 0.1 0.01, and 1 for trees")
    parser.add_argument("--limit", type=float, help="the peer's seconds (default: 2 on tables, 15 on trees)")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Game | Temperature | torchpp | Error | Mirror descent | Error | Ratio |")
    print("|---|---|---|---|---|---|---|")
    for name in options.only:
        race, temperatures, limit = (
            (race_tables, (0.1, 0.01), 2) if name in TABLES else (race_trees, (1, 0.1, 0.01), 15)
        )
        for t in options.temperatures or temperatures:
            race(name, t, options.limit or limit)


if __name__ == "__main__":
    main()
