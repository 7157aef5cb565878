"""Games of many like players, against closed forms and the same games written player by player."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import torchpp
from torchpp import Game, sets, terms


def cournot(costs):
    return lambda own, joint: own * (costs + joint.sum(-1, keepdim=True) - joint + own - 1000)


def equilibrium(costs):
    return (1000 + costs.sum(-1, keepdim=True)) / (costs.shape[-1] + 1) - costs


def congestion(own, joint):
    load = joint.sum(-2, keepdim=True) - joint + own
    return (own * (load + torch.arange(3).to(own))).sum(-1)


def close(actual, expected):
    assert_close(actual, expected, atol=1e-5, rtol=1e-5)


def test_two_hundred_firms_reach_the_closed_form_and_its_gradient():
    costs = torch.linspace(1, 2, 200, dtype=torch.float64, requires_grad=True)
    solution = torchpp.solve(Game.vectorized(cournot(costs), sets.NonNegative(()), players=200))
    close(torch.stack(solution.strategies), equilibrium(costs))
    close(*(torch.autograd.grad(x[0], costs) for x in (solution.point, equilibrium(costs))))


def test_a_batch_comes_from_the_anchor_or_the_set():
    costs = torch.tensor([[1.0, 2.0, 3.0], [9.0, 5.0, 1.0]], dtype=torch.float64)
    close(torchpp.solve(Game.vectorized(cournot(costs), (), 3), 0 * costs).point, equilibrium(costs))
    capped = Game.vectorized(cournot(costs), sets.Box(0, [7, 900], shape=()), 3)
    close(torchpp.solve(capped).point, torch.stack((0 * costs[0] + 7, equilibrium(costs[1]))))


def test_each_player_may_have_a_trained_bound_of_its_own():
    limits = torch.tensor([100.0, 900.0, 900.0], dtype=torch.float64, requires_grad=True)
    point = torchpp.solve(Game.vectorized(cournot(0), [sets.Box(0, c, shape=()) for c in limits], 3)).point
    assert point.tolist() == pytest.approx([100, 300, 300])
    assert torch.autograd.grad(point[1], limits)[0].tolist() == pytest.approx([-1 / 3, 0, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("entry", "shared"),
    [
        (sets.Simplex(3), None),
        (terms.L1Norm(0.5, shape=3), None),
        (sets.Simplex(3), sets.HalfSpace([1, 0, 0] * 4, 1)),
        (3, sets.Ball(0.1)),
    ],
)
def test_agrees_with_the_game_written_player_by_player(entry, shared):
    def loss(i):
        return lambda *x: (x[i] * (sum(x) + torch.arange(3).to(x[i]))).sum(-1)

    listed = Game([loss(i) for i in range(4)], [entry] * 4, shared=shared)
    game = pickle.loads(pickle.dumps(Game.vectorized(congestion, entry, 4, shared=shared)))
    z = torch.linspace(0, 1, 12, dtype=torch.float64)
    close(*(torch.autograd.functional.jacobian(each, z) for each in (game, listed)))
    close(torchpp.solve(game).strategies, torchpp.solve(listed).strategies)


@pytest.mark.parametrize("entry", [sets.Box(0, 1, shape=2), sets.Box(0, 1)])
def test_an_anchor_may_be_stacked_or_by_player(entry):
    game = Game.vectorized(lambda own, joint: 0 * own.sum(-1), entry, 3)
    anchor = torch.linspace(-0.25, 1.25, 6, dtype=torch.float64).reshape(3, 2).requires_grad_()
    for given in (anchor, list(anchor), anchor.expand(4, 3, 2)):
        found = torch.stack(torchpp.solve(game, given, start=given).strategies, -2).reshape(-1, 3, 2)[0]
        close(found, anchor.clamp(0, 1))
        close(*(torch.autograd.grad(x.sum(), anchor) for x in (found, anchor.clamp(0, 1))))


def test_check_monotone_tells_the_two_kinds_apart():
    assert torchpp.check_monotone(Game.vectorized(congestion, sets.Simplex(3), 4), max_calls=50) is None
    rivals = Game.vectorized(lambda own, joint: own * (own + 3 * joint.flip(-1)), (), 2)
    x, y = torchpp.check_monotone(rivals)
    assert (rivals(x) - rivals(y)) @ (x - y) < 0


def test_a_checkpoint_resumes(tmp_path):
    costs = torch.linspace(1, 2, 20, dtype=torch.float64)
    game, path = Game.vectorized(cournot(costs), sets.NonNegative(()), 20), tmp_path / "run.pt"
    with pytest.warns(torchpp.ConvergenceWarning):
        torchpp.solve(game, checkpoint=path, max_steps=1)
    close(torchpp.solve(game, checkpoint=path).point, equilibrium(costs))


@pytest.mark.parametrize(
    ("loss", "entry", "players", "cause"),
    [
        (lambda own, joint: own.square(), 2, 3, r"one number for each player: shape \(3,\)"),
        (lambda own, joint: joint.square(), (), 3, "does not depend on own"),
        (lambda own, joint: own * own.sum(-1, keepdim=True), sets.NonNegative(()), 3, "another player's"),
        (congestion, sets.NonNegative(), 3, "does not tell the shape"),
        (congestion, [sets.Simplex(3)] * 2, 3, "2 sets for 3 players"),
        (congestion, [sets.Simplex(3), sets.Simplex(2)], 2, r"set\[1\] has \(2,\)"),
        (congestion, torch.nn.Linear(1, 1), 2, "Modules play only in Game"),
        (congestion, "simplex", 2, "set must be a set"),
        (congestion, 3, 0, "players must be a positive integer"),
        ([congestion], 3, 1, "loss must be a function"),
    ],
)
def test_mistakes_are_named(loss, entry, players, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        torchpp.solve(Game.vectorized(loss, entry, players))


def test_a_bound_that_all_players_have_gets_the_gradient_of_each():
    cap = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    own_set, wishes = sets.Box(0, cap, shape=()), torch.tensor([0.5, 2, 3], dtype=torch.float64)
    point = torchpp.solve(torchpp.Game.vectorized(lambda own, _: (own - wishes) ** 2, own_set, 3)).point
    assert point.tolist() == pytest.approx([0.5, 1, 1])
    assert torch.autograd.grad(point.sum(), cap)[0].item() == pytest.approx(2)
    assert own_set.event_shape == ()
