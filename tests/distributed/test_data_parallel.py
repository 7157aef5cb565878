import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from tests.distributed.launch import results
from tests.monitors.events import read_run
from torchpp import EquilibriumLayer, Inclusion
from torchpp.operators import MonotoneNetwork
from torchpp.sets import NonNegative

INPUTS = torch.arange(72.0, dtype=torch.float64).square().cos().reshape(3, 6, 4)


def make_model(**options):
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(4, 4),
        EquilibriumLayer(nn.Linear(4, 4), lambda m, x: Inclusion(lambda z: 3 * z + m(z) - x, NonNegative(4))),
        EquilibriumLayer(
            MonotoneNetwork(4, (5,), context_size=4, modulus=0.5),
            lambda m, x: Inclusion(m.given(x), NonNegative()),
            **options,
        ),
    ).double()


def train(model, batches):
    optimiser = torch.optim.SGD(model.parameters(), lr=0.2)
    for x in batches:
        optimiser.zero_grad()
        (model(x) - 1).square().mean().backward()
        optimiser.step()
    return [weight.detach() for weight in model.parameters()]


def train_a_half(rank, folder):
    halves = INPUTS[:, rank::2]
    return [
        train(DistributedDataParallel(make_model(log_dir=folder / name), **settings), halves)
        for name, settings in [("plain", {}), ("searching", {"find_unused_parameters": True})]
    ]


def test_two_ranks_train_as_one_process_does_on_the_whole_batch(tmp_path):
    expected = train(make_model(), INPUTS)
    for rank in results(tmp_path, train_a_half, tmp_path):
        torch.testing.assert_close(rank, [expected] * 2, atol=1e-6, rtol=0)
    for folder in ("plain", "plain/solve-2"):
        assert [step for step, _ in read_run(tmp_path / folder)["backward/residual"]] == [0, 1, 2]
