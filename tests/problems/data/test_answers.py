import weakref
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

from tests.problems.data.cases import Counted, classes, least_squares, loader, regression, robust_games
from torchpp import Game, Inclusion, check_monotone, methods, solve
from torchpp.operators import Affine, Gradient
from torchpp.sets import Box, CappedSimplex, NonNegative, Polyhedron

X, Y = regression()
FIT = torch.linalg.lstsq(X, Y).solution


def assert_solves(solution, expected, atol=1e-6):
    assert solution.converged.all()
    torch.testing.assert_close(solution.point.detach(), expected, rtol=0, atol=atol)


@pytest.mark.parametrize(
    "method", [None, methods.GoldenRatio(), methods.ProximalPoint(inner=methods.Newton())]
)
def test_a_shuffled_loader_with_a_short_last_batch_gives_the_least_squares_fit(method):
    problem = Inclusion(least_squares, shape=4, data=loader(X, Y, batch_size=48))
    assert_solves(solve(problem, method=method, select="any" if method else "nearest"), FIT)


@pytest.mark.cpu
def test_a_loader_with_workers():
    data = loader(X, Y, num_workers=1, persistent_workers=True)
    assert_solves(solve(Inclusion(least_squares, shape=4, data=data), select="any"), FIT)


def test_the_solution_is_the_nearest_of_many():
    x, y, anchor = X[:3], Y[:3], torch.arange(4.0, dtype=torch.float64)
    solution = solve(Inclusion(least_squares, data=loader(x, y, batch_size=2)), anchor)
    assert_solves(solution, anchor + torch.linalg.pinv(x) @ (y - x @ anchor), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_group_robust_classifier_is_that_in_memory(dtype):
    tensors = classes(dtype=dtype)
    streamed, whole = robust_games(tensors, loader(*tensors, batch_size=70))
    solution = solve(streamed)
    assert_solves(solution, solve(whole).point.detach(), 2e-3 if dtype == torch.float32 else 1e-5)
    torch.testing.assert_close(streamed(solution.point), whole(solution.point))


def test_a_loss_addresses_weights_by_the_examples_index():
    def cvar(w, p, batch):
        x, y, index = batch
        return (len(X) * p[index] * softplus(-y.sign() * (x @ w))).mean() + 0.1 * w.square().sum()

    tensors, sets = (X, Y, torch.arange(len(X))), [4, CappedSimplex(len(X), 0.05)]
    solution = solve(Game.saddle(cvar, sets, data=loader(*tensors, batch_size=32)), select="any")
    w, p = solution.strategies
    losses = softplus(-Y.sign() * (X @ w))
    assert solution.converged
    assert p @ losses == pytest.approx(losses.topk(20).values.mean())
    assert (0.2 * w - (p * Y.sign() * (-Y.sign() * (X @ w)).sigmoid()) @ X).norm() < 1e-6


def test_each_player_has_a_loss_of_its_own():
    prices = 9 + Y
    losses = [lambda a, b, p: a * (a + b - p.mean()), lambda a, b, p: b * (a + b - p.mean())]
    expected, data = (prices.mean() / 3).expand(2), prices.split(40)
    assert_solves(solve(Game(losses, [NonNegative(())] * 2, data=data)), expected)
    game = Game.vectorized(lambda a, b, p: a * (a + b.flip(-1) - p.mean()), NonNegative(()), 2, data=data)
    assert_solves(solve(game), expected)


def test_a_gradient_plus_a_built_in_operator_on_a_batch_of_problems():
    ridges = torch.tensor([0.1, 1.0], dtype=torch.float64)[:, None, None] * torch.eye(4)
    F = Gradient(lambda w, batch: (w @ batch[0].T - batch[1]).square().mean(-1) / 2) + Affine(ridges)
    expected = torch.linalg.solve(X.T @ X / len(X) + ridges, (X.T @ Y / len(X)).expand(2, 4))
    assert_solves(solve(Inclusion(F, data=loader(X, Y, batch_size=40))), expected)


def test_variables_with_a_shape():
    def F(z, batch):
        return {"w": least_squares(z["w"], batch), "mean": z["mean"] - batch[1].mean()}

    solution = solve(Inclusion(F, shape={"w": 4, "mean": ()}, data=loader(X, Y, batch_size=40)))
    assert_solves(solution, torch.cat([FIT, Y.mean()[None]]))


def test_constraints_as_rows():
    budget = Polyhedron(torch.ones(1, 4, dtype=torch.float64), [1.0], lower=0)
    solution = solve(Inclusion(least_squares, budget, data=loader(X, Y, batch_size=40)))
    whole = solve(Inclusion(lambda w: least_squares(w, (X, Y)), budget))
    assert_solves(solution, whole.point)
    torch.testing.assert_close(solution.multipliers["A"], whole.multipliers["A"])


Pair = namedtuple("Pair", "x y")


@dataclass(frozen=True)
class Record:
    x: torch.Tensor
    y: torch.Tensor


class Opaque:
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.x)

    def to(self, device):
        return Opaque(self.x.to(device), self.y.to(device))


@pytest.mark.parametrize("kind", [dict, Pair, Record, Opaque])
def test_a_batch_may_be_any_nest_or_an_object_with_a_length(kind):
    def F(w, batch):
        assert type(batch) is kind
        return least_squares(w, batch.values() if kind is dict else (batch.x, batch.y))

    data = [kind(x=x, y=y) for x, y in zip(X.split([45, 0, 5]), Y.split([45, 0, 5]), strict=True)]
    assert_solves(solve(Inclusion(F, shape=4, data=data), select="any"), FIT)


def test_batches_are_moved_to_the_problems_device_and_dtype(device, tmp_path):
    np.save(tmp_path / "x.npy", X.numpy())
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    problem = Inclusion(least_squares, data=[(mapped[:45], Y[:45]), (mapped[45:], Y[45:])])
    assert_solves(solve(problem, torch.zeros(4, device=device)), FIT.float().to(device), 1e-3)


def test_the_data_gives_the_dtype_if_nothing_else_does():
    problem = Inclusion(least_squares, Box(-9.0, 9.0, shape=4), data=[(X.float(), Y.float())])
    assert_solves(solve(problem), FIT.float(), 1e-3)


def test_one_batch_is_alive_at_a_time_in_both_passes():
    alive, most = weakref.WeakSet(), []

    class Batches:
        def __iter__(self):
            for x, y in zip(X.split(10), Y.split(10), strict=True):
                most.append(len(alive))
                alive.add(batch := x.clone())
                yield batch, y
                del batch

    ridge = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    problem = Inclusion(lambda w, batch: least_squares(w, batch).tanh() + ridge * w, shape=4, data=Batches())
    solve(problem, select="any").point.sum().backward()
    assert max(most) == 0


def test_rounding_in_another_order_is_no_fault_even_where_large_terms_cancel():
    targets = 3e4 * torch.cat([X, -X]).float() + 1
    problem = Inclusion(lambda z, batch: z - batch[0].mean(0), data=loader(targets, batch_size=32))
    assert_solves(solve(problem, torch.zeros(4), select="any", atol=1e-2), torch.ones(4), 2e-2)


def test_padding_that_varies_with_the_order_is_no_change_of_the_data():
    rows = [row[: 1 + index % 4] for index, row in enumerate(X[:12].abs())]

    def padded(rows):
        return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-1)

    data = torch.utils.data.DataLoader(rows, batch_size=3, shuffle=True, collate_fn=padded)
    problem = Inclusion(lambda z, batch: z - batch.relu().sum(-1).mean(), shape=1, data=data)
    assert_solves(solve(problem), torch.cat(rows).sum()[None] / 12)


def test_check_monotone_reads_the_data():
    data = Counted(loader(X, Y, batch_size=40))
    assert check_monotone(Inclusion(least_squares, shape=4, data=data), max_calls=20) is None
    assert check_monotone(Inclusion(lambda w, batch: -least_squares(w, batch), shape=4, data=data))
