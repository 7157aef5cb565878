"""A Fisher market: buyers spend their budgets on goods. The prices are the multipliers of the supply."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchpp
from torchpp.sets import Polyhedron


def build(values: Tensor, budgets: Tensor) -> torchpp.Inclusion:
    """`values[i, j]` is what all of good j is worth to buyer i. The point is each buyer's shares."""
    buyers, goods = values.shape

    def force(shares: Tensor) -> Tensor:
        """The gradient of −Σ budget·log(utility), which Eisenberg and Gale showed to clear the market."""
        return -budgets[:, None] * values / (shares * values).sum(-1, keepdim=True)

    sold = torch.eye(goods, dtype=values.dtype).repeat(1, buyers).to_sparse()
    return torchpp.Inclusion(force, Polyhedron(sold, 1, lower=0), shape=(buyers, goods))


def main(buyers: int = 100, goods: int = 50) -> tuple[Tensor, Tensor, torchpp.Solution]:
    draw = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    quality = torch.linspace(1, 3, goods, dtype=torch.float64)
    values = quality * (0.1 + torch.rand(buyers, goods, **draw))
    budgets = (0.5 + torch.rand(buyers, **draw)).requires_grad_()
    solution = torchpp.solve(build(values, budgets), log_dir="runs/market")
    print(solution.message)
    prices = solution.multipliers["A"]
    (response,) = torch.autograd.grad(prices[-1], budgets)
    print(f"A unit more for buyer 2 raises the best good's price by {response[2]:.4f}.")

    figure = Figure(figsize=(10, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    left.imshow(
        solution.variables.numpy(force=True).T, cmap="Blues", vmax=0.6, aspect="auto", interpolation="nearest"
    )
    left.set(title="Who buys what", xlabel="buyer", ylabel="good")
    right.scatter(quality.tolist(), prices.tolist(), s=10)
    right.set(title="Prices", xlabel="quality of the good", ylabel="price")
    figure.savefig("market.png", dpi=90)
    print(f"Picture: market.png. Curves: tensorboard --logdir {solution.log_dir}")
    return values, budgets.detach(), solution


if __name__ == "__main__":
    main()
