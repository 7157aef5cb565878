"""Learn a monotone operator from the equilibria of Cournot markets, and predict those of unseen markets."""

import time

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchpp
from experiments.examples import cournot
from torchpp.operators import MonotoneNetwork
from torchpp.sets import NonNegative


def observe(markets: int) -> tuple[Tensor, Tensor]:
    """Random unit costs, some high enough to shut a firm, and the equilibria. Both are scaled to about 1."""
    contexts = 2 * torch.rand(markets, 5, dtype=torch.float64) - 1
    anchor = torch.full_like(contexts, 30.0)
    solution = torchpp.solve(cournot.build(20 + 15 * contexts), anchor, select="any", tol=1e-6)
    return contexts, solution.point / 30


def train(
    contexts: Tensor, equilibria: Tensor, steps: int, writer: SummaryWriter | None = None
) -> MonotoneNetwork:
    # Without a positive modulus F = 0 would explain every observation.
    operator = MonotoneNetwork(5, (32, 32), context_size=5, modulus=0.5, dtype=torch.float64)
    optimiser = torch.optim.Adam(operator.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        # At an equilibrium F is zero for a firm that produces, and not negative for one that is shut.
        force = operator(equilibria, contexts)
        loss = force.where(equilibria > 0, force.clamp(max=0)).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        if writer is not None:
            writer.add_scalar("training/squared_residual", loss.item(), step)
    return operator


def build(operator: MonotoneNetwork, contexts: Tensor) -> torchpp.Inclusion:
    """One problem for each context."""
    return torchpp.Inclusion(operator.given(contexts), NonNegative())


def main(steps: int = 1000) -> None:
    torch.manual_seed(0)
    (contexts, equilibria), (unseen, truth) = observe(256), observe(64)
    with SummaryWriter(f"runs/learned_operator/{time.strftime('%Y%m%d-%H%M%S')}") as writer:
        operator = train(contexts, equilibria, steps, writer)
        solution = torchpp.solve(build(operator, unseen), writer=writer)
    print(solution.message)
    print(f"error on unseen markets {(solution.point - truth).norm() / truth.norm():.1%}")
    print(f"error of the mean equilibrium {(equilibria.mean(0) - truth).norm() / truth.norm():.1%}")
    print(f"Curves: tensorboard --logdir {writer.log_dir}")


if __name__ == "__main__":
    main()
