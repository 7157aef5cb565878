import copy
import io

import pytest
import torch
from torch import nn

from tests.gradients.test_behaviour import live_numbers
from torchpp import EquilibriumLayer, Inclusion, MatrixGame
from torchpp.operators import MonotoneLinear
from torchpp.sets import NonNegative


def market(operator, context):
    return Inclusion(operator.given(context), NonNegative())


def make_layer(seed=0, **options):
    torch.manual_seed(seed)
    operator = MonotoneLinear(3, context_size=2, modulus=0.5, dtype=torch.float64)
    return EquilibriumLayer(operator, market, select="any", **options)


class Games(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(2, 6)

    def forward(self, context):
        return MatrixGame(self.linear(context).unflatten(-1, (2, 3)), temperature=0.5)


@pytest.fixture
def contexts():
    return torch.randn(16, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(5))


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.LBFGS])
def test_an_optimiser_fits_another_layer(kind, contexts):
    layer, targets = make_layer(), make_layer(1)(contexts).detach()
    optimiser = kind(layer.parameters(), lr=0.05 if kind is torch.optim.Adam else 0.5)

    def loss():
        optimiser.zero_grad()
        error = (layer(contexts) - targets).square().mean()
        error.backward()
        return error

    first = loss().item()
    for _ in range(20 if kind is torch.optim.Adam else 1):
        optimiser.step(loss)
    assert loss().item() < 0.5 * first


def test_warm_starts_follow_shuffled_contexts_and_change_only_the_cost(contexts):
    layer, cold = make_layer(), make_layer(warm_start=False)
    first = layer.solve(contexts)
    again = layer.solve(contexts.flip(0)[:6].reshape(2, 3, 2))
    assert again.steps <= 1 < first.steps
    assert torch.allclose(again.point.reshape(6, 3), first.point.flip(0)[:6], atol=1e-6)
    assert cold.solve(contexts).steps == cold.solve(contexts).steps == first.steps
    assert layer(contexts[0]).shape == (3,)
    assert layer.float()(contexts.float()).dtype == torch.float32


def test_copies_and_saved_states_have_their_own_weights(contexts):
    layer, other, file = make_layer(), make_layer(1), io.BytesIO()
    before = layer(contexts)
    twin = copy.deepcopy(layer)
    twin(contexts).sum().backward()
    assert all(weight.grad is None for weight in layer.parameters())
    assert all(weight.grad is not None for weight in twin.parameters())
    torch.save(layer.state_dict(), file)
    file.seek(0)
    other.load_state_dict(torch.load(file, weights_only=True))
    assert torch.allclose(other(contexts), before, atol=1e-6)


def test_memory_stays_flat_over_a_thousand_training_steps(contexts):
    torch.manual_seed(0)
    layer = EquilibriumLayer(Games().double(), tol=1e-4)
    optimiser, counts = torch.optim.SGD(layer.parameters(), lr=0.01), []
    for step in range(1, 1001):
        optimiser.zero_grad()
        layer(contexts)[:, 0].sub(0.3).square().mean().backward()
        optimiser.step()
        if step in (10, 1000):
            counts.append(live_numbers())
    assert counts[0] == counts[1]


def test_mistakes_are_named(contexts):
    with pytest.raises(TypeError, match="no option 'tolerance'"):
        make_layer(tolerance=1e-3)
    with pytest.raises(TypeError, match="anchor with each call"):
        make_layer(anchor=torch.zeros(3))
    with pytest.raises(TypeError, match=r"model\(context\) must return a MatrixGame"):
        EquilibriumLayer(nn.Identity())(contexts)
