import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from tests.problems.data.cases import least_squares, loader, regression
from torchpp import ConvergenceWarning, Game, Inclusion, Status, check_monotone, solve
from torchpp.operators import Affine

X, Y = regression(dtype=torch.float32)
DATASET = TensorDataset(X, Y)


class Made:
    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches())


def wrapped(data):
    return Made(lambda: data)


BAD = {
    "generator": (lambda: (batch for batch in [(X, Y)]), "one-shot iterator.*Pass a DataLoader"),
    "zip": (lambda: zip(X.split(9), Y.split(9), strict=True), "one-shot iterator"),
    "hidden generator": (lambda: wrapped(iter(loader(X, Y))), "one-shot.*Pass a DataLoader"),
    "empty list": (list, "data is empty"),
    "all dropped": (lambda: DataLoader(DATASET, batch_size=64, drop_last=True), "data is empty.*drop_last"),
    "drop_last": (lambda: loader(X, Y, drop_last=True), "leaves out another 2 .*drop_last=False"),
    "hidden drop_last": (lambda: wrapped(loader(X, Y, drop_last=True)), "changes between passes.*drop_last"),
    "slight noise": (
        lambda: Made(lambda: [(X + 1e-3 * torch.randn_like(X), Y)]),
        "changes between passes.*augmentation.*torchpp.optim",
    ),
    "flips": (
        lambda: Made(lambda: [(X.where(torch.rand(50, 1) < 0.5, X.flip(-1)), Y)]),
        "changes between passes.*augmentation",
    ),
    "replacement": (
        lambda: DataLoader(DATASET, batch_size=8, sampler=WeightedRandomSampler(torch.ones(50), 50)),
        "WeightedRandomSampler draws other examples",
    ),
    "growing": (
        lambda: Made(lambda sizes=iter(range(9, 50)): [tuple(DATASET[: next(sizes)])]),  # noqa: B008
        "one had 9 examples, and another 10",
    ),
    "dataset": (lambda: DATASET, r"Pass DataLoader\(dataset"),
    "tensor": (lambda: X, r"X.split\(256\)"),
    "number": (lambda: 3, "must be an iterable of batches"),
    "numbers": (lambda: [1.0, 2.0], "must yield batches"),
    "uneven": (lambda: [(X.T, Y)], r"lengths \[4, 50\]"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_data_is_refused_with_its_cause(name):
    make, message = BAD[name]
    with pytest.raises((TypeError, ValueError), match=message):
        solve(Inclusion(least_squares, data=make()), torch.zeros(4))


def test_a_game_and_check_monotone_name_the_cause_too():
    with pytest.raises(TypeError, match="one-shot"):
        Game.saddle(lambda x, y, batch: x @ y, [2, 2], data=iter([X]))
    with pytest.raises(ValueError, match="changes between passes"):
        check_monotone(Inclusion(least_squares, shape=4, data=BAD["flips"][0]()))


def test_drop_last_is_no_fault_where_it_drops_the_same_or_nothing():
    for data in (DataLoader(DATASET, 48, drop_last=True), loader(X[:48], Y[:48], drop_last=True)):
        point = solve(Inclusion(least_squares, shape=4, data=data), select="any").point
        torch.testing.assert_close(point, torch.linalg.lstsq(X[:48], Y[:48]).solution, rtol=0, atol=1e-3)


def test_a_sum_in_place_of_a_mean_is_named():
    problem = Inclusion(lambda w, batch: len(batch[0]) * least_squares(w, batch), shape=4, data=loader(X, Y))
    with pytest.raises(ValueError, match="how the examples fall into batches"):
        solve(problem)


def test_dropout_is_not_blamed_on_the_data():
    problem = Inclusion(
        lambda w, b: torch.dropout(least_squares(w, b), 0.5, True), shape=4, data=loader(X, Y)
    )
    with pytest.warns(ConvergenceWarning, match=r"call \.eval\(\) on it\.$"):
        assert solve(problem).status == Status.RANDOM_OPERATOR


def test_an_operator_that_draws_its_own_batches_is_pointed_to_data():
    problem = Inclusion(lambda w: least_squares(w, next(iter(loader(X, Y)))))
    with pytest.warns(ConvergenceWarning, match="pass the loader as data="):
        solve(problem, torch.zeros(4))
    with pytest.raises(ValueError, match="pass the loader as data="):
        check_monotone(problem, torch.zeros(4))


def test_data_that_nothing_reads_is_refused():
    with pytest.raises(ValueError, match="F is None"):
        Inclusion(None, data=[X])
    with pytest.raises(TypeError, match="must take the batch"):
        solve(Inclusion(Affine(torch.eye(4)), data=[X]))
