"""Trees with a temperature, against their reduced normal form and against OpenSpiel."""

import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

import torchpp
from tests.problems.trees.forest import Node, kuhn, leaf, load, random_tree
from torchpp import methods, solve
from torchpp._problems.trees import logit_system

ENTRY = Node(1, "first", {"out": leaf(0), "in": Node(1, "second", {"a": leaf(-1), "b": leaf(-2)})})


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def pure_plans(sets):
    """One for each reduced strategy."""

    def after(sequence):
        choices = [
            [
                [move, *rest]
                for move in range(each.first, each.first + len(each.actions))
                for rest in after(move)
            ]
            for each in sets
            if each.parent == sequence
        ]
        return [list(itertools.chain(*parts)) for parts in itertools.product(*choices)]

    size = 1 + sum(len(each.actions) for each in sets)
    return np.array([np.isin(np.arange(size), [0, *moves]) for moves in after(0)])


def normal_form_error(game, t, logs, point):
    """Each reduced strategy is played in proportion to its reference probability times exp(payoff/t)."""
    A, n = game.payoffs.to_dense().double().numpy(), game.payoffs.shape[0]
    x, y = np.split(point.double().numpy(), [n])
    errors = []
    for player, (z, gains) in enumerate(((x, A @ y), (y, -x @ A))):
        sets, prior = game.information_sets[player], np.zeros(len(z))
        for each in sets if logs is not None else ():
            own = logs.double().numpy()[player * n + each.first :][: len(each.actions)]
            prior[each.first : each.first + len(own)] = own - logsumexp(own)
        plans = pure_plans(sets)
        errors.append(abs(softmax(np.where(plans, prior + gains / t, 0).sum(-1)) @ plans - z).max())
    return max(errors)


@pytest.mark.parametrize("kind", ["entropy", "reference", "sequences", "zeros"])
@pytest.mark.parametrize(("seed", "dtype"), [(1, torch.float64), (4, torch.float64), (7, torch.float32)])
def test_it_is_the_logit_equilibrium_of_the_reduced_normal_form(seed, dtype, kind, tmp_path):
    game, single = load(random_tree(seed), tmp_path).to(dtype), dtype == torch.float32
    n, size = game.payoffs.shape[0], sum(game.payoffs.shape)
    logs = None if kind == "entropy" else normal(size) * (300 if kind == "sequences" else 2)
    if kind == "zeros":
        for first, sets in zip((0, n), game.information_sets, strict=True):
            logs[[first + each.first for each in sets[::2] if len(each.actions) > 1]] = -math.inf
    game.temperature, game.log_reference = torch.tensor([10, 0.3, 0.01 if single else 1e-4]), logs
    solution = solve(game)
    assert solution.converged.all()
    assert solution.steps <= 35
    assert solution.point.dtype == dtype
    for t, point in zip(game.temperature.tolist(), solution.point, strict=True):
        assert normal_form_error(game, t, logs, point) < (1e-4 if single else 1e-7)
    assert solve(game, start=solution).steps <= 1


@pytest.mark.cpu
@pytest.mark.parametrize(("name", "given"), [("kuhn_poker", [1, 0.1, 0.01]), ("leduc_poker", [0.01])])
def test_openspiels_own_regularised_gap_vanishes(name, given):
    pyspiel = pytest.importorskip("pyspiel")
    from open_spiel.python.algorithms.mmd_dilated import MMDDilatedEnt

    from experiments.benchmarks.smooth_peers import dilated_gap

    spiel = pyspiel.load_game(name)
    temperatures = torch.tensor(given, dtype=torch.float64)
    game, solver = torchpp.openspiel.from_game(spiel, temperature=temperatures), MMDDilatedEnt(spiel, 1.0)
    solution = solve(game)
    assert solution.steps <= 10
    for solver.alpha, point in zip(given, solution.point, strict=True):
        assert abs(dilated_gap(solver, torchpp.openspiel.to_policy(game, point))) < 1e-9


@pytest.mark.cpu
def test_the_gap_far_from_the_answer_is_openspiels():
    pyspiel = pytest.importorskip("pyspiel")
    from open_spiel.python.algorithms.mmd_dilated import MMDDilatedEnt

    spiel = pyspiel.load_game("kuhn_poker")
    game = torchpp.openspiel.from_game(spiel, temperature=0.1)
    first = next(torchpp.iterate(game))
    assert first.gap.item() == pytest.approx(MMDDilatedEnt(spiel, 0.1).get_gap(), rel=1e-12)
    exact = solve(game)
    assert 0 < exact.distance_bound <= (exact.point - exact.anchor).norm()


def test_entropy_favours_large_subtrees_and_an_even_reference_does_not(tmp_path):
    game = load(ENTRY, tmp_path)
    game.temperature = 1e9
    assert game.behaviour(solve(game))[0]["first"]["in"] == pytest.approx(2 / 3)
    game.reference = [{}, {}]
    assert game.behaviour(solve(game))[0]["first"]["in"] == pytest.approx(1 / 2)


def test_behaviour_a_plan_and_logarithms_are_the_same_reference(tmp_path):
    load(kuhn(), tmp_path)
    behaviour, path = [{"J": {"check": 1}, "K": {"check": 0.2, "bet": 0.8}}, {}], tmp_path / "game.efg"
    game = torchpp.load(path, temperature=0.1, reference=behaviour)
    solution, plan = solve(game), game.plan(behaviour)
    assert game.behaviour(solution)[0]["J"] == {"check": 1, "bet": 0}
    for form in ({"reference": plan}, {"log_reference": plan.log()}, {"reference": game.reference}):
        assert torch.allclose(solve(torchpp.load(path, temperature=0.1, **form)).point, solution.point)


@pytest.mark.parametrize(("t", "first"), [(1.0, {"out": 1}), (1e-3, {"out": 0.5, "in": 0.5})])
def test_a_set_that_is_never_reached_has_the_smooth_best_response(t, first, tmp_path):
    game = load(ENTRY, tmp_path)
    game.temperature, game.reference = t, [{"first": first, "second": {"a": 0.1, "b": 0.9}}, {}]
    behaviour = game.behaviour(solve(game))[0]
    assert behaviour["first"]["in"] == 0
    assert behaviour["second"]["a"] == pytest.approx(1 / (1 + 9 * math.exp(-1 / t)))
    game.temperature = torch.tensor([t, t], dtype=torch.float64)
    batch = solve(game)
    assert game.behaviour(batch)[0]["second"]["a"] == pytest.approx([behaviour["second"]["a"]] * 2)
    assert game.behaviour(batch.point[0])[0]["first"] == {"out": 1, "in": 0}


def test_a_huge_penalty_is_the_same_as_a_zero_in_the_reference(tmp_path):
    def tree(penalty):
        return Node(2, "ban", {"play": kuhn(), "cheat": leaf(penalty)})

    penalised, banned = load(tree(1e9), tmp_path), load(tree(-5), tmp_path)
    penalised.temperature = banned.temperature = 0.05
    penalised.reference, banned.reference = [{}, {}], [{}, {"ban": {"play": 1}}]
    assert torch.allclose(solve(penalised).point, solve(banned).point, atol=1e-8)


def test_huge_payoffs_of_both_signs(tmp_path):
    game = load(random_tree(30, depth=6, payoffs=5), tmp_path)
    payoffs = game.payoffs.to_dense()
    noise = normal(*payoffs.shape)
    game.payoffs, game.temperature = payoffs.where(noise.abs() < 1.6, 1e6 * payoffs.sign() * noise), 0.1
    solution = solve(game)
    assert solution.converged
    assert solution.steps <= 80


@pytest.mark.parametrize("way", ["_MOST_ENTRIES", "_WEAK"], ids=["conjugate gradients", "sparse factors"])
def test_each_linear_solver_gives_the_same_answer(way, tmp_path, monkeypatch):
    game = load(kuhn(), tmp_path)
    game.temperature = 0.02
    dense = solve(game)
    monkeypatch.setattr(logit_system.SmallKKT, "suits", lambda batch, size: False)
    monkeypatch.setattr(logit_system, way, 0)
    other = solve(game)
    assert other.steps <= dense.steps + 1
    assert torch.allclose(other.point, dense.point, atol=1e-8)


def test_refusals_name_the_cause(tmp_path):
    game = load(ENTRY, tmp_path)
    game.reference = [{}, {}]
    with pytest.raises(ValueError, match="needs a temperature"):
        solve(game)
    game.temperature = 1.0
    with pytest.warns(UserWarning, match="does not move the answer.*reference"):
        solve(game, game.plan([{}, {}]))
    with pytest.raises(ValueError, match=r"Tseng does not solve a TreeGame with a temperature.*LogitPath"):
        solve(game, method=methods.Tseng())
    with pytest.raises(ValueError, match=r"reference\[0\]\['first'\] has no action 'up'"):
        game.reference = [{"first": {"up": 1}}, {}]
    game.reference = [1, 0.5, 0.5, 0, 0], None
    with pytest.raises(ValueError, match="every action of player 1 in the information set 'second'"):
        solve(game)


@pytest.mark.cpu
def test_a_tree_pickled_without_a_temperature_still_solves(tmp_path):
    game = load(kuhn(), tmp_path)
    del game.temperature
    assert solve(pickle.loads(pickle.dumps(game))).value.item() == pytest.approx(-1 / 18)
