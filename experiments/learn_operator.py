"""Train a monotone operator through the solver, beside a plain network of the same size.

Both map the five unit costs of a Cournot market to its equilibrium, and get the same markets and steps.
"""

import argparse
import time
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchpp
from experiments.examples.learned_operator import build, observe
from torchpp.operators import MonotoneNetwork

FIRMS = 5
Markets = tuple[Tensor, Tensor]


@dataclass
class Fit:
    size: int
    predictions: Tensor | None = None
    """For the unseen markets."""
    steps: list[int] = field(default_factory=list)
    seen: list[float] = field(default_factory=list)
    unseen: list[float] = field(default_factory=list)
    seconds: float = 0.0


def size_of(model: nn.Module) -> int:
    return sum(weight.numel() for weight in model.parameters())


def plain_network(size: int, activation: type[nn.Module]) -> nn.Module:
    """Two hidden layers, as narrow as will hold `size` weights."""
    width = next(w for w in range(1, size) if w * (w + 2 * FIRMS + 2) + FIRMS >= size)
    layers = nn.Linear(FIRMS, width), activation(), nn.Linear(width, width), activation()
    return nn.Sequential(*layers, nn.Linear(width, FIRMS)).double()


def predict(model: nn.Module, contexts: Tensor) -> Tensor:
    """A plain network is also told that outputs cannot be negative."""
    with torch.no_grad():
        return model(contexts).clamp(min=0)


def relative_error(model: nn.Module, markets: Markets) -> float:
    contexts, truth = markets
    return ((predict(model, contexts) - truth).norm() / truth.norm()).item()


def train(model: nn.Module, seen: Markets, unseen: Markets, steps: int, folder: Path) -> Fit:
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    (contexts, truth), fit, began = seen, Fit(size_of(model)), time.perf_counter()
    checks = {round(steps ** (k / 30)) for k in range(31)}
    with SummaryWriter(str(folder)) as writer:
        for step in range(1, steps + 1):
            outputs = model(contexts)
            # Any output below zero is right for a firm that is shut.
            loss = (outputs.where(truth > 0, outputs.clamp(min=0)) - truth).square().mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            if step in checks:
                fit.steps.append(step)
                for name, markets, errors in (("seen", seen, fit.seen), ("unseen", unseen, fit.unseen)):
                    errors.append(relative_error(model, markets))
                    writer.add_scalar(f"error/{name}", errors[-1], step)
    fit.predictions, fit.seconds = predict(model, unseen[0]), time.perf_counter() - began
    return fit


def run(folder: Path, steps: int = 4000, markets: int = 64) -> tuple[dict[str, Fit], Tensor]:
    """The fits by name, and the true equilibria of the unseen markets."""
    torch.manual_seed(0)
    seen, unseen = observe(markets), observe(512)
    operator = MonotoneNetwork(FIRMS, (16,), context_size=FIRMS, modulus=0.05, dtype=torch.float64)
    with torch.no_grad():
        # A firm that starts shut in every market would get no gradient.
        operator.offset.bias.fill_(-3.0)
    layer = torchpp.EquilibriumLayer(operator, build, select="any", tol=1e-6)
    fits = {"monotone operator": train(layer, seen, unseen, steps, folder / "operator")}
    for activation in (nn.Tanh, nn.ReLU):
        network, name = plain_network(size_of(layer), activation), activation.__name__
        fits[f"plain network, {name}"] = train(network, seen, unseen, steps, folder / name)
    return fits, unseen[1]


def draw(fits: dict[str, Fit], truth: Tensor, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    curves, misses = figure.subplots(1, 2)
    for index, (name, fit) in enumerate(fits.items()):
        curves.loglog(fit.steps, fit.unseen, f"C{index}", label=name)
        curves.loglog(fit.steps, fit.seen, f"C{index}:")
        misses.scatter(truth, fit.predictions - truth, s=4, alpha=0.5, linewidths=0, zorder=-index)
    curves.set(
        xlabel="training step", ylabel="relative error", title="Unseen (solid) and seen (dotted) markets"
    )
    misses.set(xlabel="true output of a firm", ylabel="prediction − truth", title="Unseen markets")
    curves.legend(loc="lower left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, help="by default it goes beside the logs")
    options = parser.parse_args()
    folder = Path("runs/learn_operator", time.strftime("%Y%m%d-%H%M%S"))
    (fits, truth), figure = run(folder), options.figure or folder / "figure.png"
    print("| Model | Weights | Steps | Seconds | Error, seen | Error, unseen | Least error, unseen |")
    print("|---" * 7 + "|")
    for name, fit in fits.items():
        cost = f"{fit.size} | {fit.steps[-1]:,} | {fit.seconds:.0f}"
        print(f"| {name} | {cost} | {fit.seen[-1]:.2%} | {fit.unseen[-1]:.2%} | {min(fit.unseen):.2%} |")
    draw(fits, truth, figure)
    print(f"Wrote {figure}\nCurves: tensorboard --logdir {folder}")


if __name__ == "__main__":
    main()
