"""Leduc poker beside OpenSpiel's CFR+ and HiGHS, and Liar's Dice with its peak memory.

Run `python -m experiments.benchmarks.trees`, with the `bench` and `openspiel` extras installed. Every solver
gets one thread, times are CPU seconds, and OpenSpiel measures every nash_conv.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import pyspiel
import torch

import torchpp
from experiments.benchmarks.trees_peers import cfr_plus, highs
from torchpp.openspiel import from_game, to_policy


def ours(spiel, select, target):
    """From the OpenSpiel game to the OpenSpiel policy, so the walk through the tree is included."""
    torch.set_num_threads(1)
    # The first solve in a process also loads parts of torch.
    torchpp.solve(from_game(pyspiel.load_game("kuhn_poker")))
    began = time.process_time()
    game = from_game(spiel)
    solution = torchpp.solve(game, select=select, atol=target)
    policy = to_policy(game, solution)
    seconds = time.process_time() - began
    name = f"torchpp {solution.method}, {select}{'' if solution.converged else ' (not converged)'}"
    return name, seconds, pyspiel.nash_conv(spiel, policy), solution.steps


def show(name, seconds, gap, steps, note=""):
    print(
        f"  {name:<34}{seconds:9.2f} s   nash_conv {gap:8.1e} {steps:8,} steps   {note}".rstrip(), flush=True
    )


def leduc(cfr_seconds):
    print("Leduc poker: torchpp to 1e-7, CFR+ to 1e-4")
    spiel = pyspiel.load_game("leduc_poker")
    nearest = ours(spiel, "nearest", 1e-7)
    show(*nearest)
    show(*ours(spiel, "any", 1e-7))
    game = from_game(spiel)
    show("HiGHS simplex, the LP alone", *highs(spiel, game, "highs-ds"))
    show("HiGHS interior, the LP alone", *highs(spiel, game, "highs-ipm"))
    seconds, gap, steps = cfr_plus(spiel, 1e-4, cfr_seconds)
    note = f"{'' if gap <= 1e-4 else 'out of time, after '}{seconds / nearest[1]:.0f} times torchpp's nearest"
    show("OpenSpiel CFR+ (C++)", seconds, gap, steps, note)


def liars_dice(select):
    row = ours(pyspiel.load_game("liars_dice"), select, 1e-5)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return *row, f"peak memory of the process {peak / 1e9:.2f} GB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["leduc", "liars_dice"])
    parser.add_argument("--cfr-seconds", type=float, default=900, help="when to give up on CFR+")
    arguments = parser.parse_args()
    if arguments.only != "liars_dice":
        leduc(arguments.cfr_seconds)
    if arguments.only != "leduc":
        print("Liar's Dice to 1e-5")
        for select in ("any", "nearest"):
            # A fresh process, so that the peak is this solve's.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                show(*pool.submit(liars_dice, select).result())


if __name__ == "__main__":
    main()
