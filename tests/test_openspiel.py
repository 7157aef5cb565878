"""Games from OpenSpiel, judged by OpenSpiel."""

import sys

import pytest

import torchpp
from torchpp.openspiel import from_game, to_policy


@pytest.fixture
def pyspiel():
    return pytest.importorskip("pyspiel")


@pytest.mark.parametrize(("name", "value"), [("kuhn_poker", -1 / 18), ("leduc_poker", -0.085606424078)])
def test_openspiel_finds_nothing_to_exploit(pyspiel, name, value):
    spiel = pyspiel.load_game(name)
    game = from_game(spiel)
    solution = torchpp.solve(game)
    assert solution.converged
    assert solution.steps <= 25
    assert solution.value.item() == pytest.approx(value, abs=1e-11)
    assert pyspiel.nash_conv(spiel, to_policy(game, solution)) < 1e-10


def test_the_gap_is_nash_conv(pyspiel):
    from open_spiel.python.algorithms.exploitability import nash_conv

    spiel = pyspiel.load_game("kuhn_poker")
    game = from_game(spiel)
    with pytest.warns(torchpp.ConvergenceWarning):
        solution = torchpp.solve(game, max_steps=1)
    assert solution.gap > 0.01
    assert nash_conv(spiel, to_policy(game, solution)) == pytest.approx(solution.gap.item())


@pytest.mark.parametrize(
    "name",
    ["matrix_rpsw", "goofspiel(num_cards=4,imp_info=True,points_order=descending)"],
)
def test_a_policy_for_simultaneous_moves_fits_both_forms_of_the_game(pyspiel, name):
    spiel = pyspiel.load_game(name)
    game, in_turns = from_game(spiel), pyspiel.convert_to_turn_based(spiel)
    solution = torchpp.solve(game)
    assert pyspiel.nash_conv(in_turns, to_policy(game, solution)) < 1e-9

    # Against a lopsided opponent, a policy with the wrong keys would show.
    lopsided = {each.name: {each.actions[0]: 1} for each in game.information_sets[1]}
    point = game.plan([{}, lopsided]).lerp(game.plan([game.behaviour(solution)[0], lopsided]), 0.5)
    x, y = point.split(list(game.payoffs.shape))
    returns = pyspiel.expected_returns(spiel.new_initial_state(), to_policy(game, point), -1, True)
    assert returns[0] == pytest.approx((x @ (game.payoffs @ y)).item())


def test_players_who_share_a_string_do_not_get_each_others_moves(pyspiel):
    spiel = pyspiel.load_game("goofspiel(num_cards=3,points_order=descending)")
    game = from_game(spiel)
    policy = to_policy(game, torchpp.solve(game))
    assert pyspiel.nash_conv(pyspiel.convert_to_turn_based(spiel), policy) < 1e-9
    assert spiel.new_initial_state().information_state_string(0) not in policy.policy_table()


def test_the_first_order_method_reaches_its_tolerance_on_liars_dice(pyspiel):
    spiel = pyspiel.load_game("liars_dice(dice_sides=4)")
    game = from_game(spiel)
    solution = torchpp.solve(game, method=torchpp.methods.PrimalDual(), atol=1e-5, max_steps=4000)
    assert solution.converged
    assert pyspiel.nash_conv(spiel, to_policy(game, solution)) <= 1e-5


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("kuhn_poker(players=3)", "3-player game"),
        ("matrix_pd", "not constant-sum"),
        ("liars_dice_ir", "imperfect recall"),
        ("pig", "no information state strings"),
        ("negotiation", "samples its chance events"),
        ("chess", "more than the limit"),
    ],
)
def test_other_games_are_refused_with_the_reason(pyspiel, name, cause):
    with pytest.raises(ValueError, match=cause):
        from_game(pyspiel.load_game(name))


def test_wrong_arguments_say_what_is_needed(pyspiel):
    with pytest.raises(TypeError, match="load_game"):
        from_game("kuhn_poker")
    spiel = pyspiel.load_game("kuhn_poker")
    game = from_game(spiel)
    with pytest.raises(TypeError, match="from_game"):
        to_policy(spiel, game.plan([{}, {}]))
    with pytest.raises(ValueError, match="not a batch"):
        to_policy(game, game.plan([{}, {}]).expand(2, -1))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyspiel", None)
    with pytest.raises(ImportError, match="pip install open_spiel"):
        from_game(None)
