"""The loops that users write, each with one setting to tune. They yield a point after every iteration."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from experiments.benchmarks.operators_problems import DTYPE, Case

Setting = Tensor | float


def extragradient(case: Case, z: Tensor, step: Setting) -> Iterator[Tensor]:
    while True:
        ahead = case.prox(z - step * case.F(z), step)
        z = case.prox(z - step * case.F(ahead), step)
        yield z


def optimistic_gradient(case: Case, z: Tensor, step: Setting) -> Iterator[Tensor]:
    before = None
    while True:
        force = case.F(z)
        z = case.prox(z - step * (force if before is None else 2 * force - before), step)
        before = force
        yield z


def golden_ratio(case: Case, z: Tensor, phi: Setting) -> Iterator[Tensor]:
    """Malitsky's adaptive method, whose first call only estimates a step."""
    growth, theta = 1 / phi + 1 / phi**2, 1.0
    earlier, before = z, case.F(z)
    z = mean = case.prox(z - 1e-6 * before, 1e-6)
    step = None
    while True:
        yield z
        force = case.F(z)
        ratio = (z - earlier).norm(dim=-1, keepdim=True) / (force - before).norm(dim=-1, keepdim=True)
        last = ratio if step is None else step
        step = torch.fmin(growth * last, phi * theta / (4 * last) * ratio**2)
        mean = ((phi - 1) * z + mean) / phi
        earlier, before, theta = z, force, phi * step / last
        z = case.prox(mean - step * force, step)


class Baseline(NamedTuple):
    loop: Callable[[Case, Tensor, Setting], Iterator[Tensor]]
    calls_per_iteration: int
    has_step: bool


BASELINES = {
    "extragradient": Baseline(extragradient, 2, True),
    "optimistic": Baseline(optimistic_gradient, 1, True),
    "golden ratio": Baseline(golden_ratio, 1, False),
}


class Cost(NamedTuple):
    calls: int
    seconds: float
    finished: bool


def race(case: Case, baseline: Baseline, settings: Tensor, tol: float, limit: int) -> tuple[Tensor, int]:
    """Run the settings side by side until one reaches `tol`. Returns their residuals, and the iterations."""
    points = baseline.loop(case, case.start.expand(len(settings), -1), settings.unsqueeze(-1))
    look = 1
    for iteration, z in enumerate(itertools.islice(points, limit), 1):
        if iteration in (look, limit):
            residuals = case.residual(z).nan_to_num(torch.inf, torch.inf)
            least = float(residuals.min())
            if least <= tol:
                break
            # Far from the goal an occasional look is enough.
            look += 1 if least < 3 * tol else 1 + iteration // 100
    return residuals, iteration


def tune(case: Case, baseline: Baseline, tol: float, cap: int) -> tuple[float, int, bool]:
    """The best setting in hindsight, its iterations, and whether it reached `tol`.

    Steps are tried by factors of 2, and then by factors of 1.09 around the best.
    """
    limit = cap // baseline.calls_per_iteration
    settings = torch.tensor([1.1, 1.2, 1.35, 1.5, 1.6], dtype=DTYPE)
    if baseline.has_step:
        coarse = 2 ** torch.arange(-12, 5, dtype=DTYPE)
        residuals, _ = race(case, baseline, coarse, tol, 1000)
        # Early residuals are a rough guide, and among stable steps the longest usually wins in the end.
        step = coarse[residuals <= 3 * residuals.min()].max()
        settings = step * 2 ** (torch.arange(-10, 8, dtype=DTYPE) / 8)
    residuals, iterations = race(case, baseline, settings, tol, 2000)
    if residuals.min() > tol:
        longest = settings[residuals <= 3 * residuals.min()][-2:]
        settings = torch.cat([settings[residuals.argsort()[:2]], longest]).unique()
        residuals, iterations = race(case, baseline, settings, tol, limit)
    return float(settings[residuals.argmin()]), iterations, bool(residuals.min() <= tol)


def measure(case: Case, baseline: Baseline, tol: float, cap: int) -> Cost:
    """The tuned loop's cost. Neither the tuning nor any test for convergence is charged."""
    setting, iterations, finished = tune(case, baseline, tol, cap)
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        began = time.process_time()
        for _ in itertools.islice(baseline.loop(case, case.start, setting), iterations):
            pass
        times.append(time.process_time() - began)
    return Cost(iterations * baseline.calls_per_iteration, min(times), finished)
