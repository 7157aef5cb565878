"""Check torchpp on a GPU, and time it against the CPU: `python -m experiments.benchmarks.on_device`.

Each problem is solved on both. The device must converge to the CPU's answer and gradient with TF32 switched
on, and must give the same bits twice in deterministic mode. The exit code is 1 if any row fails.
"""

import argparse
import os
import platform
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp import Inclusion, MatrixGame, Solution, methods, sets, solve
from torchpp.operators import Affine, MonotoneConv2d, MonotoneNetwork
from torchpp.terms import GroupNorm

SINGLE, DOUBLE = torch.float32, torch.float64
AGREEMENT = {SINGLE: 3e-3, DOUBLE: 1e-5}
"""The largest difference from the CPU's answer or gradient, relative to its largest entry."""


class Case(NamedTuple):
    name: str
    shape: tuple[int, ...]
    """That of the random data."""
    solve: Callable[[Tensor], Solution]
    dtype: torch.dtype = DOUBLE
    differentiated: bool = True
    agreement: float | None = None
    """Where the tolerance pins the answer less than the dtype does."""


def seeded(build: Callable[[], torch.nn.Module], like: Tensor) -> torch.nn.Module:
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return build().to(like.device, like.dtype).requires_grad_(False)


def game(payoffs: Tensor) -> Solution:
    return solve(MatrixGame(payoffs))


def first_order(payoffs: Tensor) -> Solution:
    return solve(MatrixGame(payoffs), method=methods.PrimalDual(), select="any", tol=1e-6)


def sparse_game(values: Tensor) -> Solution:
    n = len(values)
    cells = torch.randint(n, (2, values.numel()), generator=torch.Generator().manual_seed(0))
    payoffs = torch.sparse_coo_tensor(
        cells.to(values.device), values.flatten(), (n, n), check_invariants=True
    )
    return first_order(payoffs)


def learned(forces: Tensor) -> Solution:
    network = seeded(lambda: MonotoneNetwork(forces.shape[-1], modulus=0.1), forces)
    return solve(Inclusion(lambda z: network(z) - forces, sets.Box(-1.0, 1.0)), torch.zeros_like(forces))


def convolution(images: Tensor) -> Solution:
    operator = seeded(lambda: MonotoneConv2d(16, 3, modulus=0.1, context_channels=1), images)
    return solve(Inclusion(operator.given(images), sets.NonNegative(), shape=(16, *images.shape[-2:])))


def affine(offsets: Tensor) -> Affine:
    d = offsets.shape[-1]
    matrix = random(d, d).to(offsets) / d**0.5
    return Affine(matrix @ matrix.T + matrix - matrix.T + 0.1 * torch.eye(d).to(offsets), offsets)


def constrained(offsets: Tensor) -> Solution:
    rows = random(50, offsets.shape[-1]).to(offsets)
    return solve(Inclusion(affine(offsets), sets.Polyhedron(rows, torch.ones(50).to(offsets))))


def group_lasso(offsets: Tensor) -> Solution:
    return solve(Inclusion(affine(offsets), GroupNorm(torch.arange(offsets.shape[-1]) // 10, 1.5)))


CASES = [
    Case("one 1000×1000 game", (1000, 1000), game),
    Case("one 3000×3000 game", (3000, 3000), game, differentiated=False),
    Case("1000×1000, to a gap of 1e-6", (1000, 1000), first_order, differentiated=False, agreement=0.03),
    Case("4,096 games of 20×20", (4096, 20, 20), game),
    Case("256 games of 40×40 with clones", (256, 20, 20), lambda payoffs: game(payoffs.repeat(1, 2, 2))),
    Case("256 smooth games of 20×20", (256, 20, 20), lambda A: solve(MatrixGame(A, temperature=0.1))),
    Case("sparse 20,000×20,000, to 1e-6", (20_000, 20), sparse_game, differentiated=False, agreement=0.03),
    Case("128 learned problems, d = 64", (128, 64), learned, SINGLE),
    Case("128 convolutions on 16×16×16", (128, 1, 16, 16), convolution, SINGLE),
    Case("128 problems with 50 constraints", (128, 50), constrained),
    Case("128 group lassos, d = 200", (128, 200), group_lasso),
]


def random(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=DOUBLE, generator=torch.Generator().manual_seed(0)) * 2 - 1


@contextmanager
def setting(change: Callable[[object], None], value: object, before: object) -> Iterator[None]:
    change(value)
    try:
        yield
    finally:
        change(before)


def run(case: Case, data: Tensor) -> tuple[float, Solution, list[Tensor]]:
    """The seconds of the solve, its solution, and on the CPU the point and any gradient."""
    data = data.clone().requires_grad_(case.differentiated)
    began = time.perf_counter()
    solution = case.solve(data)
    results = [solution.point.detach().cpu()]
    seconds = time.perf_counter() - began
    if not solution.converged.all():
        raise AssertionError(solution.message)
    if case.differentiated:
        results.append(torch.autograd.grad(solution.point.square().sum(), data)[0].cpu())
    return seconds, solution, results


def measure(case: Case, device: str, repeats: int) -> str:
    data = random(*case.shape).to(SINGLE if device == "mps" else case.dtype)
    on_cpu, _, expected = min((run(case, data) for _ in range(repeats)), key=lambda each: each[0])
    data = data.to(device)
    with setting(torch.set_float32_matmul_precision, "high", torch.get_float32_matmul_precision()):
        seconds, solution, found = min((run(case, data) for _ in range(repeats)), key=lambda each: each[0])
    with setting(torch.use_deterministic_algorithms, True, torch.are_deterministic_algorithms_enabled()):
        first, second = (run(case, data)[2] for _ in range(2))
    difference = max(
        ((a - b).abs().max() / b.abs().max()).item() for a, b in zip(found, expected, strict=True)
    )
    if solution.point.device.type != data.device.type:
        raise AssertionError(f"the answer is on {solution.point.device}")
    if not difference <= (case.agreement or AGREEMENT[data.dtype]):
        raise AssertionError(f"it differs from the CPU by {difference:.0e}")
    if not all(map(torch.equal, first, second)):
        raise AssertionError("two runs in deterministic mode differ")
    return (
        f"{solution.method} | {on_cpu:.3f} | {seconds:.3f} | {on_cpu / seconds:.2f} | {difference:.0e} | ok"
    )


def report(cases: list[Case], device: str, repeats: int) -> bool:
    """Print the table, and tell whether every row passed."""
    print(f"| Problem | Method | cpu, s | {device}, s | Times faster | Difference | Check |\n{'|---' * 7}|")
    passed = True
    for case in cases:
        try:
            cells = measure(case, device, repeats)
        except Exception as error:  # One row's fault should not hide the others.
            passed, cause = False, str(error).partition("\n")[0]
            cells = f"{' |' * 5} FAILED: {type(error).__name__}: {cause}"
        print(f"| {case.name} | {cells} |", flush=True)
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", choices=["cuda", "mps", "cpu"])
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    options = parser.parse_args()
    # Deterministic mode asks for this, and cuBLAS reads it when it starts.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    if not getattr(torch, options.device).is_available():
        parser.error(f"{options.device} is not available to torch {torch.__version__} here.")
    if not (cases := [case for case in CASES if options.only in case.name]):
        parser.error(f"no row's name contains {options.only!r}.")
    name = torch.cuda.get_device_name() if options.device == "cuda" else platform.machine()
    print(f"torch {torch.__version__}, {name}, {torch.get_num_threads()} CPU threads\n")
    sys.exit(0 if report(cases, options.device, repeats=2) else 1)


if __name__ == "__main__":
    main()
