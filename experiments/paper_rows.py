"""The paper's games and its stopping rule, and the measurement of one row of its tables."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpp
from torchpp.methods import InertialTseng, Tseng
from torchpp.sets import Product, Simplex

SIGMA = 0.37
LEAST_MOVE = 1e-4


class Stop(NamedTuple):
    """Where the paper's rule fires."""

    steps: int
    residual: float
    gap: float


@dataclass(frozen=True)
class Row:
    method: str
    alpha: float | None
    printed_steps: int | None
    stop: Stop | None
    solution: torchpp.Solution
    """The run that stops on a certified gap."""
    curve: list[tuple[int, float]]


def paper_game(n: int) -> torchpp.MatrixGame:
    return torchpp.MatrixGame(np.random.RandomState(42).uniform(-1, 1, size=(n, n)), row_minimizes=True)


def paper_method(name: str, alpha: float, game: torchpp.MatrixGame) -> Tseng | InertialTseng:
    """λ = 0.37/‖A‖ and β = 0."""
    lipschitz = torch.linalg.matrix_norm(game.payoffs, 2).item()
    method = Tseng if name == "Tseng" else InertialTseng
    return method(alpha=alpha, sigma=SIGMA, lipschitz=lipschitz)


class Residuals:
    """A callback that keeps the paper's residual ‖z − P(z − F(z))‖ at the iterates that it sees."""

    def __init__(self, game: torchpp.MatrixGame) -> None:
        self._game, self._strategies = game, Product(*map(Simplex, game.payoffs.shape))
        self.by_step: dict[int, float] = {}

    def at(self, z: Tensor) -> float:
        return (z - self._strategies.project(z - self._game(z))).norm().item()

    def __call__(self, report: torchpp.Report) -> None:
        if report.step > 0:
            self.by_step[report.step] = self.at(report.iterate)


def run_to_paper_stop(
    game: torchpp.MatrixGame, method: Tseng | InertialTseng, max_steps: int, residuals: Residuals
) -> Stop | None:
    """Step until neither player's part of the iterate moves by 1e-4."""
    previous = None
    for report in torchpp.iterate(game, method=method, select="any", tol=1e-15, max_steps=max_steps):
        # Thinned as `solve` thins its checks, so that the curve is drawn alike before and after the stop.
        if report.step % min(1 + report.step // 10, 100) == 0:
            residuals(report)
        if previous is not None:
            moves = (report.iterate - previous).split(list(game.payoffs.shape))
            if max(move.norm() for move in moves) < LEAST_MOVE:
                residuals(report)
                return Stop(report.step, residuals.at(report.iterate), report.gap.item())
        previous = report.iterate
    return None


def paper_row(
    game: torchpp.MatrixGame, name: str, alpha: float, printed: int, gap: float, max_steps: int, logs: Path
) -> Row:
    method, residuals = paper_method(name, alpha, game), Residuals(game)
    stop = run_to_paper_stop(game, method, max_steps, residuals)
    with warnings.catch_warnings():
        # A row that runs out of steps says so in the table.
        warnings.filterwarnings("ignore", "The solve ran out of steps", torchpp.ConvergenceWarning)
        solution = torchpp.solve(
            game,
            method=method,
            select="any",
            atol=gap,
            max_steps=max_steps,
            log_dir=logs / f"{name}-alpha-{alpha:g}",
            callback=residuals,
        )
    return Row(name, alpha, printed, stop, solution, sorted(residuals.by_step.items()))


def default_row(game: torchpp.MatrixGame, logs: Path) -> Row:
    residuals = Residuals(game)
    solution = torchpp.solve(game, log_dir=logs / "default", callback=residuals)
    return Row(f"default ({solution.method})", None, None, None, solution, sorted(residuals.by_step.items()))
