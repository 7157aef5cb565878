"""Run the kernel on a `MatrixGame`.

A PyTorch call costs about as much as all of a small game's pivots. So this reads the user's own tensors,
before any task is made. What is unusual or wrong it leaves to the tensor path, which names the cause.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchpp import _kernel
from torchpp._kernel.access import is_available, is_ordinary, row_stride
from torchpp._problems.matrix.game import MatrixGame
from torchpp._problems.task import default_tol
from torchpp.methods._compiled import arrays
from torchpp.methods._compiled.records import DirectStep, Start, Wanted

_MOST_CELLS = 2**20
"""As in batch.h. Each thread holds about five copies of a game."""

_Tally = tuple[int, int, int, int, float]


def pivot_compiled(
    game: MatrixGame, most_work: int, anchor: object, start: Start, wanted: Wanted
) -> DirectStep | None:
    """None if the kernel does not apply, or solves no element. `most_work` bounds n·m·min(n, m)."""
    if game.temperature is not None or game._held_references() or not is_available():
        return None
    began, payoffs = time.monotonic(), game.payoffs
    if not (is_ordinary(payoffs) and payoffs.is_floating_point() and payoffs.ndim >= 2):
        return None
    shape = payoffs.shape
    n, m = shape[-2], shape[-1]
    if not (n * m <= _MOST_CELLS and n * m * min(n, m) <= most_work and shape.numel()):
        return None
    if torch.is_inference_mode_enabled():
        # Autograd may use the results later.
        with torch.inference_mode(False), torch.no_grad():
            return pivot_compiled(game, most_work, anchor, start, wanted)

    single = payoffs.dtype != torch.float64
    dtype = torch.float32 if single else torch.float64
    points = arrays.read_points(anchor, start, shape, dtype)
    if points is None:
        return None
    batch, start_size, vectors, anchor_requires_grad = points
    tables, stride = arrays.packed(payoffs.to_dense(), 2, batch, dtype)
    inputs = (tables, stride), *vectors
    certified = arrays.allocate(batch, n + m, dtype)
    form = n, m, single, -1 if game.row_minimizes else 1, row_stride(tables)
    goal = wanted.nearest, wanted.tol or default_tol(dtype), wanted.atol or 0.0

    def solve(begin: int, end: int) -> _Tally:
        # A thread that is in here keeps the tensors alive, whatever interrupts the caller.
        given = [(0, 0) if each is None else (each[0].data_ptr(), each[1]) for each in inputs]
        return _kernel._dense.solve(
            form, goal, start_size, given, [*map(Tensor.data_ptr, certified)], begin, end
        )

    count = batch.numel()
    deadline = math.inf if wanted.max_seconds is None else began + wanted.max_seconds
    solved, steps, calls, pivots, gap = _in_chunks(solve, count, _chunk_size(n, m), deadline)
    if not solved:
        return None
    requires_grad = payoffs.requires_grad or anchor_requires_grad
    return DirectStep(certified, n, solved == count, steps, calls, pivots, gap, requires_grad, began)


def _chunk_size(n: int, m: int) -> int:
    """The games that take about two milliseconds, which is far more than it costs to start a thread."""
    nanoseconds = 2000 + n * m * (12 + min(n, m) // 4)
    return 1 + 2_000_000 // nanoseconds


def _in_chunks(solve: Callable[[int, int], _Tally], count: int, chunk: int, deadline: float) -> _Tally:
    """On torch's number of threads. Between two chunks the time is tested, and an interrupt is heard."""

    def solve_from(begin: int) -> _Tally:
        return solve(begin, min(begin + chunk, count)) if time.monotonic() < deadline else (0, 0, 0, 0, 0.0)

    if count <= chunk:
        return solve_from(0)
    begins, threads = range(0, count, chunk), torch.get_num_threads()
    # On an error, `map` cancels the chunks that have not begun.
    with ThreadPoolExecutor(threads) as pool:
        tallies = (pool.map if threads > 1 else map)(solve_from, begins)
        solved, steps, calls, pivots, gaps = zip(*tallies, strict=True)
    return sum(solved), max(steps), max(calls), max(pivots), max(gaps)
