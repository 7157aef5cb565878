"""Leduc poker and Liar's Dice beside HiGHS, and Leduc beside OpenSpiel's CFR+.

Run `python -m experiments.benchmarks.trees`, with the `bench` and `openspiel` extras installed. Every solver
gets one thread and a ready game, times are CPU seconds, and OpenSpiel measures every nash_conv.
"""

import argparse
import time

import pyspiel
import torch

import torchpp
from experiments.benchmarks.trees_peers import cfr_plus, highs
from torchpp.openspiel import from_game, to_policy

GAP, RUNS = 1e-8, 3


def ours(spiel, game, select):
    began = time.process_time()
    solution = torchpp.solve(game, select=select, atol=GAP)
    seconds = time.process_time() - began
    assert solution.converged, solution.message
    return seconds, pyspiel.nash_conv(spiel, to_policy(game, solution)), solution.steps


def show(name, seconds, gap, steps):
    print(f"  {name:<22}{seconds:9.3f} s   nash_conv {gap:8.1e} {steps:8,} steps", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["leduc_poker", "liars_dice"])
    parser.add_argument("--cfr-seconds", type=float, default=900, help="when to give up on CFR+")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in [arguments.only] if arguments.only else ["leduc_poker", "liars_dice"]:
        print(f"{name} to a gap of {GAP:g}, the best of {RUNS} runs")
        game = from_game(spiel := pyspiel.load_game(name))
        for select in ("any", "nearest"):
            show(f"torchpp, {select}", *min(ours(spiel, game, select) for _ in range(RUNS)))
        for label, method in (("HiGHS simplex", "highs-ds"), ("HiGHS interior", "highs-ipm")):
            show(label, *min(highs(spiel, game, method) for _ in range(RUNS)))
        if name == "leduc_poker":
            show("CFR+ (C++), to 1e-4", *cfr_plus(spiel, 1e-4, arguments.cfr_seconds))


if __name__ == "__main__":
    main()
