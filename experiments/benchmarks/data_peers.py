"""Stochastic methods for the group-robust problem, and Adam for CVaR, with gradients written out by hand."""

import time
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from experiments.benchmarks.data_problems import CVAR_LEVEL, GROUP_SHARES, RIDGE, Batch, classifier, penalty
from torchpp.sets import Simplex

GROUPS = len(GROUP_SHARES)
SHARES, SIMPLEX = torch.tensor(GROUP_SHARES), Simplex(GROUPS)

Point = tuple[Tensor, Tensor, Tensor]
"""The model's weight and bias, and the groups' weights."""


def force(point: Point, batch: Batch) -> Point:
    (weight, bias, mixture), (pixels, labels, groups) = point, batch
    scores = torch.addmm(bias[:, None], weight, pixels.T).log_softmax(0)
    losses = -scores.gather(0, labels[None])[0] / len(labels)
    errors = (scores.exp() - functional.one_hot(labels, 10).T) * ((mixture / SHARES)[groups] / len(labels))
    by_group = torch.zeros(GROUPS).index_add_(0, groups, losses) / SHARES
    return weight.addmm(errors, pixels, beta=RIDGE), errors.sum(1) + RIDGE * bias, -by_group


def residual(point: Point, at_point: Point) -> float:
    """The natural residual, which is no larger than any ‖v‖ at the point."""
    along_simplex = point[2] - SIMPLEX.project(point[2] - at_point[2])
    return float(torch.cat([at_point[0].flatten(), at_point[1], along_simplex]).norm())


def _moved(point: Point, direction: Point, steps: tuple[float, float]) -> Point:
    weight, bias = (point[i].add(direction[i], alpha=-steps[0]) for i in (0, 1))
    return weight, bias, SIMPLEX.project(point[2] - steps[1] * direction[2])


def _start(data: Batch) -> Point:
    return torch.zeros(10, data[0].shape[1]), torch.zeros(10), torch.full((GROUPS,), 1 / GROUPS)


def _batches(data: Batch, size: int, generator: torch.Generator) -> Iterator[Batch]:
    for index in torch.randperm(len(data[0]), generator=generator).split(size):
        yield [column.index_select(0, index) for column in data]


def extragradient(data: Batch, size: int, steps: tuple[float, float]) -> Iterator[tuple[int, float]]:
    """Passes and residuals. Both gradients use one batch, and the steps fall like 1/passes."""
    point, generator, passes = _start(data), torch.Generator().manual_seed(0), 0
    while True:
        now = (steps[0] / (1 + passes / 2), steps[1] / (1 + passes / 2))
        for batch in _batches(data, size, generator):
            point = _moved(point, force(_moved(point, force(point, batch), now), batch), now)
        passes += 1
        yield passes, residual(point, force(point, data))


def svrg(data: Batch, size: int, steps: tuple[float, float]) -> Iterator[tuple[int, float]]:
    """Balamurugan and Bach (2016), after a pass of plain steps. An epoch reads the data twice."""
    point, generator, passes = _start(data), torch.Generator().manual_seed(0), 1
    for batch in _batches(data, size, generator):
        point = _moved(point, force(point, batch), (steps[0] / 2, steps[1] / 2))
    while True:
        pivot, whole = point, force(point, data)
        yield passes + 1, residual(pivot, whole)
        for batch in _batches(data, size, generator):
            a, b, c = (
                x - y + z for x, y, z in zip(force(point, batch), force(pivot, batch), whole, strict=True)
            )
            point = _moved(point, (a, b, c), steps)
        passes += 2


def cvar(model: torch.nn.Linear, data: Batch, ridge: float) -> Tensor:
    losses, count = (
        functional.cross_entropy(model(data[0]), data[1], reduction="none"),
        CVAR_LEVEL * len(data[0]),
    )
    worst = losses.topk(int(count) + 1).values
    return (worst[:-1].sum() + count % 1 * worst[-1]) / count + penalty(model, ridge)


def adam_seconds(data: Batch, ridge: float, rate: float, target: float, most_steps: int = 700) -> float:
    """Full-batch steps until the objective is at most `target`; infinite if it never is."""
    model = classifier(data[0].shape[1])
    optimiser, began = torch.optim.Adam(model.parameters(), rate), time.process_time()
    for _ in range(most_steps):
        optimiser.zero_grad()
        if (objective := cvar(model, data, ridge)) <= target:
            return time.process_time() - began
        objective.backward()
        optimiser.step()
    return torch.inf
