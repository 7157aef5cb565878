"""A matrix-free problem at two sizes: `python -m experiments.benchmarks.operators_large`."""

import resource
import sys
import time

import torch
from torch import Tensor

import torchpp
from torchpp.sets import Box


def chain(dimension: int) -> torchpp.Inclusion:
    """Diffusion, drift and a nonlinear reaction on a ring of cells, each kept between −1 and 1."""
    load = 2 * torch.randn(dimension, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def F(z: Tensor) -> Tensor:
        return 2.1 * z - 1.5 * z.roll(1, -1) - 0.5 * z.roll(-1, -1) + z.tanh() - load

    return torchpp.Inclusion(F, Box(-1.0, 1.0, shape=dimension))


def peak_gigabytes() -> float:
    """Of the whole process so far, PyTorch itself included."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def main() -> None:
    # The first use of autograd loads modules, which is no part of a solve.
    torchpp.solve(chain(100))
    print("| d | select | Status | Steps | Calls | Seconds | Seconds a step | Peak GB |")
    print("|---" * 8 + "|")
    for dimension in (100_000, 1_000_000):
        problem = chain(dimension)
        for select in ("any", "nearest"):
            began = time.perf_counter()
            solution = torchpp.solve(problem, select=select)
            seconds = time.perf_counter() - began
            status, steps = torchpp.Status(int(solution.status)).name, solution.steps
            costs = f"{steps} | {solution.operator_calls} | {seconds:.1f} | {seconds / steps:.3f}"
            print(f"| {dimension:,} | {select} | {status} | {costs} | {peak_gigabytes():.2f} |", flush=True)


if __name__ == "__main__":
    main()
