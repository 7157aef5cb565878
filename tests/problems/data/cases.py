import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torchpp import Game
from torchpp.sets import Simplex


def regression(n=50, d=4, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    table = torch.randn(n, d + 1, generator=generator, dtype=torch.float64).to(dtype)
    return table[:, :d].contiguous(), table[:, :d].sum(-1) + table[:, d]


def loader(*tensors, batch_size=16, **options):
    """Shuffled, and with a short last batch."""
    return DataLoader(TensorDataset(*tensors), batch_size=batch_size, shuffle=True, **options)


def least_squares(w, batch):
    x, y = batch
    return (w @ x.T - y) @ x / len(x)


def classes(n=120, d=5, dtype=torch.float64):
    """Three classes, in two groups of which the smaller is harder."""
    x, noise = regression(n, d, dtype)
    groups = (torch.arange(n) % 4 == 0).long()
    scores = x[:, :3] + (1 + groups[:, None]) * (5 * noise[:, None] * torch.arange(1, 4)).sin()
    return x, scores.argmax(-1), groups


def group_risk(ridge=0.05):
    def risk(model, weights, batch):
        x, labels, groups = batch
        losses = cross_entropy(model(x), labels, reduction="none")
        scaled = weights / weights.new_tensor([0.75, 0.25])
        return (scaled[groups] * losses).mean() + ridge / 2 * sum(
            p.square().sum() for p in model.parameters()
        )

    return risk


def robust_games(tensors, data, ridge=0.05):
    """From `data`, and in memory."""
    model, risk = nn.Linear(tensors[0].shape[1], 3, dtype=tensors[0].dtype), group_risk(ridge)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    players = [model, Simplex(2)]
    return Game.saddle(risk, players, data=data), Game.saddle(lambda m, q: risk(m, q, tensors), players)


class Counted:
    def __init__(self, batches):
        self.batches, self.passes = batches, 0

    def __iter__(self):
        self.passes += 1
        return iter(self.batches)
