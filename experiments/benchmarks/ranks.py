"""A dense game split by rows: the time and memory of one rank against two, with one thread each.

    python experiments/benchmarks/ranks.py

It needs two idle cores and Linux. Both runs take the same steps, so they reach the same gap.
"""

import argparse
import multiprocessing
import os
import re
import statistics
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import torchpp


def memory(field):
    """In megabytes: VmRSS now, or VmHWM at the peak."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def one_rank(rank, size, game_file, store, options):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchpp.ConvergenceWarning)
    dist.init_process_group("gloo", store.as_uri(), world_size=size, rank=rank)
    split_rows, sent, all_reduce = torchpp.distributed.split_rows, [], dist.all_reduce

    def counted(tensor, *arguments, **keywords):
        sent.append(tensor.nbytes)
        return all_reduce(tensor, *arguments, **keywords)

    dist.all_reduce = counted
    before, began = memory("VmRSS"), time.perf_counter()
    game = split_rows(game_file, dtype=getattr(torch, options.dtype))
    loaded = time.perf_counter()
    solution = torchpp.solve(game, select=options.select, max_steps=options.steps)
    result = {
        "load": loaded - began,
        "solve": time.perf_counter() - loaded,
        "memory": memory("VmHWM") - before,
        "steps": solution.steps,
        "gap": solution.gap.item(),
        "sent": sum(sent) / solution.steps,
    }
    dist.barrier()
    dist.destroy_process_group()
    return result


def measure(size, game_file, store, options):
    """The worst of the ranks, for each figure."""
    with ProcessPoolExecutor(size, multiprocessing.get_context("spawn")) as pool:
        jobs = [pool.submit(one_rank, rank, size, game_file, store, options) for rank in range(size)]
        results = [job.result() for job in jobs]
    return {name: max(result[name] for result in results) for name in results[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--size", type=int, default=10_000)
    parser.add_argument("--steps", type=int, default=192)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    parser.add_argument("--select", choices=("nearest", "any"), default="nearest")
    options = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo")

    runs = {1: [], 2: []}
    with tempfile.TemporaryDirectory() as name:
        game_file = Path(name, "game.npy")
        np.save(game_file, 2 * np.random.default_rng(0).random((options.size,) * 2, options.dtype) - 1)
        print(
            f"{options.size:,} x {options.size:,} in {options.dtype}: {game_file.stat().st_size / 1e6:.0f} MB"
        )
        for repeat in range(options.repeats):
            for size, results in runs.items():
                results.append(measure(size, game_file, Path(name, f"store-{size}-{repeat}"), options))

    print(f"Medians of {options.repeats}")
    print("ranks  load s  solve s  steps      gap  MB a rank  bytes reduced a step")
    seconds = {}
    for size, results in runs.items():
        row = {name: statistics.median(result[name] for result in results) for name in results[0]}
        layout = "{load:7.2f} {solve:8.2f} {steps:6.0f} {gap:8.2e} {memory:10.0f} {sent:21,.0f}"
        print(f"{size:5} {layout.format(**row)}")
        seconds[size] = row["solve"]
    print(f"Two ranks solve {seconds[1] / seconds[2]:.2f} times as fast as one.")


if __name__ == "__main__":
    main()
