"""A classifier against an adversary who reweights the patients of the Wisconsin breast cancer data.

The data comes with scikit-learn, which `pip install ".[bench]"` installs.
"""

import torch
from sklearn.datasets import load_breast_cancer
from torch import Tensor, nn

import torchpp
from torchpp.sets import Simplex

RIDGE = 0.01
PENALTY = 0.1
"""What the adversary pays for its χ² distance from equal weights."""


def load_data() -> tuple[Tensor, Tensor]:
    """Standardised features, and labels ±1."""
    features, labels = (torch.tensor(array).double() for array in load_breast_cancer(return_X_y=True))
    return (features - features.mean(0)) / features.std(0), 2 * labels - 1


def build() -> tuple[torchpp.Game, nn.Linear]:
    """The game, and the model that is its first player."""
    features, labels = load_data()
    n, d = features.shape
    classifier = nn.Linear(d, 1, dtype=torch.float64)
    for parameter in classifier.parameters():
        nn.init.zeros_(parameter)

    def risk(model: nn.Linear, weights: Tensor) -> Tensor:
        losses = -nn.functional.logsigmoid(labels * model(features).squeeze(-1))
        distance = n * (weights - 1 / n).square().sum()
        return weights @ losses + RIDGE / 2 * model.weight.square().sum() - PENALTY / 2 * distance

    return torchpp.Game.saddle(risk, [classifier, Simplex(n)]), classifier


def main() -> tuple[nn.Linear, Tensor]:
    game, classifier = build()
    solution = torchpp.solve(game, log_dir="runs/robust_logistic")
    game.load_strategies(solution.strategies)
    features, labels = load_data()
    correct = classifier(features).squeeze(-1).sign() == labels
    weights = solution.strategies[1].detach()
    print(solution.message)
    print(f"training accuracy {correct.double().mean():.1%}")
    print(
        f"the adversary puts {weights[~correct].sum():.1%} of its weight on the {(~correct).sum()} mistakes"
    )
    print(f"Curves: tensorboard --logdir {solution.log_dir}")
    return classifier, weights


if __name__ == "__main__":
    main()
