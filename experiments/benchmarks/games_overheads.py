"""What torchpp costs beside itself: `python -m experiments.benchmarks.games_overheads`.

The price of a first-order step, peak memory, the gain from a warm start, and the price of logs and compiling.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import torch

import torchpp
from torchpp import MatrixGame, solve
from torchpp._driver.run import Run
from torchpp.methods import PrimalDual


def uniform(n: int, device: str, dtype: torch.dtype = torch.float64, seed: int = 0) -> torch.Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.empty(n, n, dtype=dtype).uniform_(-1, 1, generator=generator).to(device)


def seconds(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - began


def alternate(*runs: Callable[[], object], rounds: int) -> list[float]:
    """The least time of each. Taking turns keeps a drift in the machine's speed out of their ratio."""
    return [
        min(times) for times in zip(*([seconds(run) for run in runs] for _ in range(rounds)), strict=True)
    ]


def step_cost(device: str) -> str:
    payoffs = uniform(10_000, device, torch.float32)
    game, z = MatrixGame(payoffs), payoffs[0].clone()
    run = partial(solve, game, method=PrimalDual(), select="any", tol=1e-9)

    def bare() -> None:
        for _ in range(64):
            payoffs @ z, z @ payoffs

    short, long, products = alternate(partial(run, max_steps=32), partial(run, max_steps=96), bare, rounds=3)
    return (
        f"10,000×10,000 float32: a step takes {(long - short) / 64 * 1e3:.1f} ms, "
        f"{(long - short) / products:.2f} times its two bare products."
    )


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def peak_memory() -> str:
    before = _peak_bytes()
    payoffs = uniform(10_000, "cpu", torch.float32)
    with warnings.catch_warnings(action="ignore", category=torchpp.ConvergenceWarning):
        method = solve(MatrixGame(payoffs), max_steps=64).method
    ratio = (_peak_bytes() - before) / payoffs.nbytes
    return f"10,000×10,000 float32, {method} on the CPU: peak memory is {ratio:.2f} times the matrix."


def warm_start(device: str) -> str:
    grown = uniform(1001, device)
    payoffs = grown[:1000, :1000]
    earlier = solve(MatrixGame(payoffs))
    lines = []
    changed = payoffs * (1 + 1e-3 * uniform(1000, device, seed=1))
    for name, game in ("a 0.1% change", MatrixGame(changed)), ("a new row and column", MatrixGame(grown)):
        cold, warm = alternate(partial(solve, game), partial(solve, game, start=earlier), rounds=5)
        lines.append(
            f"1000×1000 after {name}: {warm:.3f} s warm, {cold:.3f} s cold, {cold / warm:.1f} times faster."
        )
    return "\n".join(lines)


def over_steps(run: Callable[[], object]) -> float:
    """A solve's time over that of its steps alone. Logs change no step, so the machine's drift cancels."""
    take_steps, spent = Run._take_steps, []

    def timed(self: Run, block: int) -> None:
        spent.append(seconds(partial(take_steps, self, block)))

    with mock.patch.object(Run, "_take_steps", timed):
        return seconds(run) / sum(spent)


def logging_cost(device: str) -> str:
    lines = []
    for n, options in (3000, {}), (1000, {"method": PrimalDual(), "select": "any", "tol": 1e-6}):
        run = partial(solve, MatrixGame(uniform(n, device)), **options)
        with tempfile.TemporaryDirectory() as folder:
            runs = run, partial(run, log_dir=folder)
            plain, logged = alternate(*runs, rounds=7)
            added = statistics.median(over_steps(runs[1]) / over_steps(run) - 1 for _ in range(7))
        lines.append(
            f"{n}×{n}, {run().method}, {plain:.2f} s: TensorBoard adds {added:.1%} against the steps' own "
            f"time, and {logged / plain - 1:.1%} by the clock."
        )
    return "\n".join(lines)


def compile_gain(device: str) -> str:
    run = partial(solve, MatrixGame(uniform(1000, device)), select="any", tol=1e-6)
    runs = [partial(run, method=PrimalDual(compile=flag)) for flag in (False, True)]
    first = seconds(runs[1])
    plain, compiled = alternate(*runs, rounds=3)
    return (
        f"1000×1000, PrimalDual: {plain:.2f} s plain, {compiled:.2f} s compiled, "
        f"{first - compiled:.0f} s to compile."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    # The peak is that of a whole process, so it needs a new one.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(pool.submit(peak_memory).result(), flush=True)
    with warnings.catch_warnings(action="ignore", category=torchpp.ConvergenceWarning):
        print(step_cost(device), flush=True)
    for measure in warm_start, logging_cost, compile_gain:
        print(measure(device), flush=True)


if __name__ == "__main__":
    main()
