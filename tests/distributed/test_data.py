import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, TensorDataset

from tests.distributed.launch import results
from tests.problems.data.cases import classes, least_squares, regression, robust_games
from torchpp import Inclusion, methods, solve
from torchpp.distributed import split_sum

X, Y = regression(9, 3)


def spread(*tensors, batch_size):
    dataset = TensorDataset(*tensors)
    return DataLoader(dataset, batch_size, sampler=DistributedSampler(dataset))


def in_whole_batches(*tensors, batch_size):
    dataset = TensorDataset(*tensors)
    return DataLoader(dataset, None, sampler=BatchSampler(DistributedSampler(dataset), batch_size, False))


def ridge(data):
    return Inclusion(lambda w, batch: least_squares(w, batch) + 0.1 * w, shape=3, modulus=0.1, data=data)


def solve_all(rank):
    """The padding is a batch's last example, a whole batch, and a whole shard."""
    loaders = [
        spread(X, Y, batch_size=3),
        in_whole_batches(X, Y, batch_size=4),
        spread(X[:1], Y[:1], batch_size=2),
    ]
    fits = [solve(split_sum(ridge(data)), X[0]) for data in loaders]
    tensors = classes(4201)
    game = robust_games(tensors, in_whole_batches(*tensors, batch_size=2000))[0]
    robust = solve(split_sum(game), method=methods.AugmentedLagrangian(), select="any", atol=1e-6)
    with pytest.raises(ValueError, match="one-shot"):
        solve(split_sum(ridge(Once([(X, Y)]) if rank else [(X, Y)])), X[0])
    return fits, robust.point.detach(), bool(robust.converged)


class Once:
    def __init__(self, batches):
        self._batches = iter(batches)

    def __iter__(self):
        return self._batches


def test_a_distributed_sampler_gives_the_mean_over_all_examples_without_its_padding(tmp_path):
    (fits, robust, converged), (others, *_) = results(tmp_path, solve_all)
    for fit, other, count in zip(fits, others, (9, 9, 1), strict=True):
        x, y = X[:count], Y[:count]
        expected = torch.linalg.solve(x.T @ x / count + 0.1 * torch.eye(3, dtype=x.dtype), x.T @ y / count)
        assert fit.converged
        assert (fit.point - expected).norm() <= fit.error_bound < 1e-5
        assert torch.equal(fit.point, other.point)
    assert converged
    whole = solve(robust_games(classes(4201), [])[1], select="any")
    torch.testing.assert_close(robust, whole.point.detach(), rtol=0, atol=1e-4)
