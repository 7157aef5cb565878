import copy
import io

import pytest
import torch

import torchpp
from torchpp.optim import Extragradient, Optimistic
from torchpp.sets import Box, NonNegative, Simplex
from torchpp.terms import L1Norm

both = pytest.mark.parametrize("kind", [Extragradient, Optimistic])
PAYOFFS = torch.tensor([[3.0, -1, 2], [-2, 4, 5]], dtype=torch.float64)


def parameter(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def train(optimiser, loss, steps, scheduler=None):
    for _ in range(steps):
        optimiser.zero_grad()
        optimiser.step(lambda: loss().backward())
        if scheduler is not None:
            scheduler.step()


def matrix_game(kind, **options):
    x, y = parameter(1.0, 0.0), parameter(0.0, 0.0, 1.0)
    groups = [{"params": [x], "maximize": True, "set": Simplex(2)}, {"params": [y], "set": Simplex(3)}]
    return x, y, kind(groups, lr=0.05, **options), lambda: x @ PAYOFFS @ y


@pytest.mark.parametrize("kind", [Extragradient, Optimistic, torch.optim.SGD])
def test_a_bilinear_game_converges_where_descent_ascent_diverges(kind):
    x, y = parameter(1.0, -2.0), parameter(0.5, 1.0)
    optimiser = kind([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.3)
    train(optimiser, lambda: x @ y, 400)
    distance = torch.cat([x, y]).norm()
    assert distance > 1e6 if kind is torch.optim.SGD else distance < 1e-6


@both
def test_a_matrix_game_on_simplices(kind):
    x, y, optimiser, loss = matrix_game(kind)
    train(optimiser, loss, 500)
    assert torch.cat([x, y]).tolist() == pytest.approx([0.6, 0.4, 0.5, 0.5, 0], abs=1e-5)


@both
def test_the_result_is_a_start_that_solve_certifies(kind):
    x, y, optimiser, loss = matrix_game(kind)
    train(optimiser, loss, 50)
    assert torchpp.solve(torchpp.MatrixGame(PAYOFFS), start=(x, y)).value.item() == pytest.approx(1)


@both
@pytest.mark.parametrize(("anchor", "expected"), [(True, [-1, 2]), (parameter(2.0, 0.0), [1.5, -0.5])])
def test_an_anchor_selects_the_nearest_solution(kind, anchor, expected):
    z = parameter(0.0, 3.0)
    train(kind([z], lr=0.2, anchor=anchor), lambda: (z.sum() - 1) ** 2 / 2, 600)
    assert z.tolist() == pytest.approx(expected, abs=0.01)


@both
def test_a_proximal_term_a_scalar_and_an_unused_parameter(kind):
    z, scalar, unused = parameter(0.0, 0.0), torch.tensor(1.0, requires_grad=True), parameter(-7.0)
    groups = [{"params": [z], "set": L1Norm(1.0)}, {"params": [scalar, unused], "set": NonNegative()}]
    train(kind(groups, lr=0.3), lambda: (z - parameter(3.0, 0.5)).square().sum() / 2 + scalar, 100)
    assert [*z.tolist(), scalar.item(), unused.item()] == pytest.approx([2, 0, 0, -7], abs=1e-8)


def test_optimistic_steps_follow_a_scheduler_and_survive_gradients_zeroed_in_place():
    z = parameter(1.0)
    optimiser = Optimistic([z], lr=0.2)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.5)
    for _ in range(2):
        optimiser.zero_grad(set_to_none=False)
        (z.square() / 2).backward()
        optimiser.step()
        scheduler.step()
    assert z.item() == pytest.approx(0.8 - 0.1 * 0.8 - 0.2 * (0.8 - 1))


@both
@pytest.mark.parametrize("anchor", [False, True])
def test_a_run_resumes_exactly_from_a_state_dict(kind, anchor):
    x, y, optimiser, loss = matrix_game(kind, anchor=anchor)
    scheduler = torch.optim.lr_scheduler.StepLR(optimiser, 4, 0.9)
    train(optimiser, loss, 10, scheduler)
    torch.save([x, y, optimiser.state_dict(), scheduler.state_dict()], file := io.BytesIO())
    train(optimiser, loss, 10, scheduler)

    new_x, new_y, resumed, new_loss = matrix_game(kind)
    new_scheduler = torch.optim.lr_scheduler.StepLR(resumed, 4, 0.9)
    new_x.data, new_y.data, state, schedule = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.load_state_dict(state)
    new_scheduler.load_state_dict(schedule)
    train(resumed, new_loss, 10, new_scheduler)
    assert torch.equal(torch.cat([new_x, new_y]), torch.cat([x, y]))
    assert isinstance(copy.deepcopy(resumed).param_groups[0]["set"], Simplex)


def test_an_interrupted_extragradient_step_leaves_the_parameters_as_they_were():
    z = parameter(1.0)

    def closure():
        if z.item() != 1:
            raise KeyboardInterrupt
        z.square().backward()

    with pytest.raises(KeyboardInterrupt):
        Extragradient([z], lr=0.1).step(closure)
    assert z.item() == 1


def test_extragradient_says_what_its_closure_must_do():
    z = parameter(1.0)
    with pytest.raises(TypeError, match="pass step a closure"):
        Extragradient([z], lr=0.1).step()
    with pytest.raises(ValueError, match="must call backward"):
        Extragradient([z], lr=0.1).step(z.square)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -1}, "lr must be"),
        ({"lr": float("nan")}, "lr must be"),
        ({"maximize": "yes"}, "maximize must be"),
        ({"set": torch.relu}, "set must be"),
        ({"set": Simplex(3)}, r"does not fit a parameter of shape \(2,\)"),
        ({"set": Box(torch.zeros(4, 2), 1.0)}, "has a batch"),
        ({"anchor": torch.zeros(3)}, "one tensor for each parameter"),
        ({"momentum": 0.9}, "no option 'momentum'"),
    ],
)
def test_a_bad_group_is_refused_and_not_added(options, message):
    optimiser = Optimistic([parameter(1.0)], lr=0.1)
    with pytest.raises((TypeError, ValueError), match=message):
        optimiser.add_param_group({"params": [parameter(1.0, 2.0)], **options})
    assert len(optimiser.param_groups) == 1
