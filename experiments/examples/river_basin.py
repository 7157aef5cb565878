"""Three plants on a river share the pollution limits at two stations (Krawczyk and Uryasev)."""

from functools import partial

import torch
from torch import Tensor

import torchpp
from torchpp.sets import NonNegative, Polyhedron

LINEAR_COSTS = (0.10, 0.12, 0.15)
QUADRATIC_COSTS = (0.01, 0.05, 0.01)
POLLUTION = ((3.25, 1.25, 4.125), (2.2915, 1.5625, 2.8125))
"""What a unit of each plant's output adds at each station."""
LIMIT = 100.0


def loss(plant: int, *outputs: Tensor) -> Tensor:
    own, price = outputs[plant], 3 - 0.01 * sum(outputs)
    return (LINEAR_COSTS[plant] + QUADRATIC_COSTS[plant] * own - price) * own


def build() -> torchpp.Game:
    losses = [partial(loss, plant) for plant in range(3)]
    return torchpp.Game(losses, [NonNegative(())] * 3, shared=Polyhedron(POLLUTION, [LIMIT, LIMIT]))


def main() -> None:
    solution = torchpp.solve(build(), log_dir="runs/river_basin")
    print(solution.message)
    for plant, output in enumerate(solution.strategies):
        print(f"plant {plant} makes {output:.6f}")
    for station, level in enumerate(torch.tensor(POLLUTION, dtype=torch.float64) @ solution.point):
        print(f"station {station} reads {level:.3f} of {LIMIT:.0f}")
    print(f"Curves: tensorboard --logdir {solution.log_dir}")


if __name__ == "__main__":
    main()
