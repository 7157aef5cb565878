"""A crowd crosses a room with a wall in it. Everyone wants to reach the far corner, and dislikes company."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchpp
from torchpp.sets import Polyhedron

MOVES = torch.tensor([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)])


def build(side: int = 10, steps: int = 20, aversion: float = 1.0) -> torchpp.Inclusion:
    """The point is the mass that takes each move from each cell at each step."""
    place = torch.cartesian_prod(torch.arange(side), torch.arange(side))
    ends = (place[:, None] + MOVES).clamp(0, side - 1) @ torch.tensor([side, 1])
    cells, wall = side * side, (place[:, 1] == side // 2) & (place[:, 0] % (side // 2) != 2)
    distance = (side - 1 - place).double().norm(dim=-1) / side
    cost = ((2 * distance + 20 * wall)[:, None] + 0.05 * MOVES.any(-1)).repeat(steps, 1)

    def costs(z: Tensor) -> Tensor:
        crowd = z.unflatten(-1, (-1, len(MOVES))).sum(-1, keepdim=True)
        return (cost + aversion * crowd.log1p()).flatten(-2)

    # What leaves a cell is what came to it in the step before.
    move = torch.arange(cost.numel())
    earlier = move[: -ends.numel()]
    arrival = (earlier // ends.numel() + 1) * cells + ends.flatten().repeat(steps - 1)
    flows = torch.sparse_coo_tensor(
        torch.stack([torch.cat([move // len(MOVES), arrival]), torch.cat([move, earlier])]),
        torch.cat([torch.ones(len(move)), -torch.ones(len(earlier))]).double(),
        check_invariants=True,
    )
    start = (-place.double().square().sum(-1) / side).softmax(0) * cells
    sources = torch.cat([start, start.new_zeros((steps - 1) * cells)])
    return torchpp.Inclusion(costs, Polyhedron(A_eq=flows, b_eq=sources, lower=0))


def main(side: int = 10, steps: int = 20) -> torchpp.Solution:
    solution = torchpp.solve(build(side, steps), select="any", log_dir="runs/mean_field")
    print(solution.message)
    crowd = solution.point.view(steps, side, side, -1).sum(-1)
    figure = Figure(figsize=(10, 2.3), layout="constrained")
    shown = torch.linspace(0, steps - 1, 5).long().tolist()
    for axes, step in zip(figure.subplots(1, len(shown)), shown, strict=True):
        image = axes.imshow(crowd[step].numpy(), cmap="Blues", vmin=0, vmax=10)
        axes.set(title=f"step {step}", xticks=[], yticks=[])
    figure.colorbar(image, label="density", extend="max")
    figure.savefig("mean-field.png", dpi=90)
    print(f"Picture: mean-field.png. Curves: tensorboard --logdir {solution.log_dir}")
    return solution


if __name__ == "__main__":
    main()
