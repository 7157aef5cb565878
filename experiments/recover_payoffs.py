"""Recover a game's payoffs from observed play.

In each situation the players get known bonuses for their actions, and play the logit equilibrium of the
hidden table plus those bonuses. We see a few rounds of each situation, and maximise their likelihood.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchpp

ACTIONS = 6
TEMPERATURE = 0.5


class HiddenGame(nn.Module):
    def __init__(self, payoffs: Tensor) -> None:
        super().__init__()
        self.payoffs = nn.Parameter(payoffs)

    def forward(self, bonuses: Tensor) -> torchpp.MatrixGame:
        rows, columns = bonuses.chunk(2, -1)
        payoffs = self.payoffs + rows.unsqueeze(-1) - columns.unsqueeze(-2)
        return torchpp.MatrixGame(payoffs, temperature=TEMPERATURE)


@dataclass
class Result:
    truth: Tensor
    estimates: dict[int, Tensor]
    """By the number of rounds seen in each situation."""
    errors: dict[int, list[float]]


def centred(payoffs: Tensor) -> Tensor:
    """Play cannot reveal a constant that is added to every payoff."""
    return payoffs.detach() - payoffs.detach().mean()


def observe(truth: Tensor, bonuses: Tensor, rounds: int) -> Tensor:
    """How often each action was played in each situation."""
    with torch.no_grad():
        strategies = torchpp.solve(HiddenGame(truth)(bonuses)).strategies
    plays = (torch.multinomial(strategy, rounds, replacement=True) for strategy in strategies)
    return torch.cat([nn.functional.one_hot(each, ACTIONS).double().mean(-2) for each in plays], -1)


def fit(
    truth: Tensor, bonuses: Tensor, shares: Tensor, steps: int, folder: Path
) -> tuple[Tensor, list[float]]:
    """`truth` serves only to report the error."""
    model = HiddenGame(torch.zeros_like(truth))
    layer = torchpp.EquilibriumLayer(model)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    errors = []
    with SummaryWriter(str(folder)) as writer:
        for step in range(steps):
            loss = -shares.xlogy(layer(bonuses)).sum(-1).mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            errors.append(((centred(model.payoffs) - truth).norm() / truth.norm()).item())
            writer.add_scalar("training/negative_log_likelihood", loss.item(), step)
            writer.add_scalar("training/payoff_error", errors[-1], step)
    return centred(model.payoffs), errors


def run(folder: Path, steps: int = 300, rounds: tuple[int, ...] = (10, 100, 1000)) -> Result:
    torch.manual_seed(0)
    truth = centred(torch.randn(ACTIONS, ACTIONS, dtype=torch.float64))
    bonuses = torch.randn(200, 2 * ACTIONS, dtype=torch.float64)
    result = Result(truth, {}, {})
    for count in rounds:
        shares = observe(truth, bonuses, count)
        fitted = fit(truth, bonuses, shares, steps, folder / f"rounds-{count}")
        result.estimates[count], result.errors[count] = fitted
    return result


def draw(result: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    curves, entries = figure.subplots(1, 2)
    entries.axline((0, 0), slope=1, color="0.7", linewidth=1, zorder=0)
    for count, errors in result.errors.items():
        curves.semilogy(errors, label=f"{count:,} rounds a situation")
        entries.scatter(result.truth, result.estimates[count], s=14)
    curves.set(xlabel="training step", ylabel="relative error of the payoffs", title="Fitting observed play")
    entries.set(xlabel="true payoff", ylabel="recovered payoff", title=f"The {ACTIONS**2} payoffs")
    curves.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, help="by default it goes beside the logs")
    options = parser.parse_args()
    folder = Path("runs/recover_payoffs", time.strftime("%Y%m%d-%H%M%S"))
    result, figure = run(folder), options.figure or folder / "figure.png"
    for count, errors in result.errors.items():
        print(f"{count:5,} rounds in each situation: relative error {errors[-1]:.1%}")
    draw(result, figure)
    print(f"Wrote {figure}\nCurves: tensorboard --logdir {folder}")


if __name__ == "__main__":
    main()
