"""Five firms choose how much to produce, and the price falls with their total (Murphy, Sherali, Soyster)."""

from functools import partial

import torch
from torch import Tensor

import torchpp
from torchpp.sets import NonNegative

UNIT_COSTS = (10.0, 8.0, 6.0, 4.0, 2.0)
ELASTICITIES = (1.2, 1.1, 1.0, 0.9, 0.8)


def build(unit_costs: Tensor | None = None) -> torchpp.Game:
    """The market. For a batch of `unit_costs`, `(..., 5)`, solve it from an anchor of that shape."""
    costs = torch.tensor(UNIT_COSTS, dtype=torch.float64) if unit_costs is None else unit_costs

    def loss(firm: int, *quantities: Tensor) -> Tensor:
        own, power = quantities[firm], 1 + 1 / ELASTICITIES[firm]
        price = (5000 / sum(quantities)) ** (1 / 1.1)
        return (costs[..., firm] - price) * own + 5 / power * (own / 5) ** power

    # The shape () makes each strategy a single number.
    return torchpp.Game([partial(loss, firm) for firm in range(5)], [NonNegative(())] * 5)


def main() -> None:
    solution = torchpp.solve(build(), log_dir="runs/cournot")
    print(solution.message)
    for firm, quantity in enumerate(solution.strategies):
        print(f"firm {firm} makes {quantity:.6f}")
    print(f"Curves: tensorboard --logdir {solution.log_dir}")


if __name__ == "__main__":
    main()
