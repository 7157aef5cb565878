"""Run the kernel on a `MatrixGame`.

A PyTorch call costs about as much as all of a small game's pivots. So this reads the user's own tensors,
before any task is made. What is unusual or wrong it leaves to the tensor path, which names the cause.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

from torchpp import _kernel
from torchpp._kernel.access import is_available, is_ordinary, row_stride
from torchpp._problems.inputs import broadcast_batches, tensors_in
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
    if game.temperature is not None or not is_available():
        return None
    began, payoffs = time.monotonic(), game.payoffs
    if not (is_ordinary(payoffs) and payoffs.is_floating_point() and payoffs.ndim >= 2):
        return None
    *games, n, m = payoffs.shape
    if not (n * m <= _MOST_CELLS and n * m * min(n, m) <= most_work and payoffs.numel()):
        return None
    if not (anchor is start.point is None or all(map(is_ordinary, tensors_in(anchor, *start)))):
        return None
    if torch.is_inference_mode_enabled():
        # Autograd may use the results later.
        with torch.inference_mode(False), torch.no_grad():
            return pivot_compiled(game, most_work, anchor, start, wanted)

    batch, start_size = torch.Size(games), arrays.size_of_start(start.point, n, m)
    x0 = arrays.joined_point(anchor, "anchor", n, m)
    first = arrays.joined_point(start.point, "start", *start_size)
    if any(z is not None and z.ndim > 1 and z.shape[:-1] != batch for z in (x0, first)):
        batch = broadcast_batches(payoffs=games, anchor=x0, start=first)
    earlier = (start.anchor, start.witness) if start_size == (n, m) else (None, None)
    if first is not None and any(z is not None and z.shape != first.shape for z in earlier):
        return None
    dtype = torch.float64 if payoffs.dtype == torch.float64 else torch.float32
    tables, stride = arrays.packed(payoffs.to_dense(), 2, batch, dtype)
    assert tables is not None
    inputs = [
        (tables, stride),
        *(arrays.packed(point, 1, batch, dtype) for point in (x0, first, earlier[0])),
        arrays.packed(earlier[1], 1, batch, torch.float64),
    ]
    certified = arrays.allocate(batch, n + m, dtype)
    form = n, m, dtype == torch.float32, -1 if game.row_minimizes else 1, row_stride(tables)
    goal = wanted.nearest, wanted.tol or default_tol(dtype), wanted.atol or 0.0

    def solve(begin: int, end: int) -> _Tally:
        # A thread that is in here keeps the tensors alive, whatever interrupts the caller.
        given = [(0 if tensor is None else tensor.data_ptr(), stride) for tensor, stride in inputs]
        results = [tensor.data_ptr() for tensor in certified]
        return _kernel._dense.solve(form, goal, start_size, given, results, begin, end)

    count = batch.numel()
    deadline = math.inf if wanted.max_seconds is None else began + wanted.max_seconds
    solved, steps, calls, pivots, gap = _in_chunks(solve, count, _chunk_size(n, m), deadline)
    if not solved:
        return None
    requires_grad = payoffs.requires_grad or (x0 is not None and x0.requires_grad)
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
