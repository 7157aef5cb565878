"""Games from OpenSpiel, and policies for it. Needs the `openspiel` extra."""

import random
from importlib import import_module
from typing import Any

from torchpp._problems.trees.form import MAX_NODES, FormBuilder, ImperfectRecallError, SequenceForm
from torchpp._problems.trees.game import TreeGame

__all__ = ["from_game", "to_policy"]

_Moves = tuple[dict[str, list[int]], ...]
"""For each player, the legal actions at each information state, in the order of the information sets."""


class _SpielGame(TreeGame):
    """A tree that remembers OpenSpiel's own names for its parts."""

    def __init__(self, form: SequenceForm, moves: _Moves, simultaneous: bool, **smoothing: object) -> None:
        super().__init__(form, **smoothing)
        self._moves, self._simultaneous = moves, simultaneous


def from_game(
    game: Any, *, temperature: object = None, reference: object = None, log_reference: object = None
) -> TreeGame:
    """The whole tree of a two-player constant-sum game with perfect recall. Player 0 maximises.

    Information sets are named by their information state strings, and actions by `action_to_string`.

    Args:
        game: A `pyspiel.Game`, with sequential or simultaneous moves.
        temperature: As for `TreeGame`. It is the `alpha` of OpenSpiel's `mmd_dilated`.
        reference: Likewise. With a temperature, the behaviour that the players are drawn towards.
        log_reference: Likewise.
    """
    pyspiel = _pyspiel()
    if not isinstance(game, pyspiel.Game):
        raise TypeError(
            f"game must be a pyspiel.Game, not {type(game).__name__}. Use pyspiel.load_game(name)."
        )
    kind, name = game.get_type(), str(game)
    if game.num_players() != 2:
        raise ValueError(f"{name} is a {game.num_players()}-player game. Only two-player games are solved.")
    if kind.chance_mode == pyspiel.GameType.ChanceMode.SAMPLED_STOCHASTIC:
        raise ValueError(f"{name} samples its chance events, so its tree cannot be listed.")
    if not kind.provides_information_state_string:
        raise ValueError(f"{name} has no information state strings, which a policy is keyed by.")
    simultaneous = kind.dynamics == pyspiel.GameType.Dynamics.SIMULTANEOUS
    if simultaneous:
        game = pyspiel.convert_to_turn_based(game)
    _refuse_if_vast(game, name)
    form, moves = _walk(game, name)
    return _SpielGame(
        form, moves, simultaneous, temperature=temperature, reference=reference, log_reference=log_reference
    )


def to_policy(game: TreeGame, solution: object) -> Any:
    """A `pyspiel.TabularPolicy` for both players.

    For a simultaneous-move game it fits `pyspiel.convert_to_turn_based(game)`. It also fits the game itself,
    unless that gives both players the same information state string.

    Args:
        game: What `from_game` returned.
        solution: A `Solution` of it, or one pair of realisation plans.
    """
    pyspiel = _pyspiel()
    if not isinstance(game, _SpielGame):
        raise TypeError("game must be the TreeGame that torchpp.openspiel.from_game returned.")
    table: dict[str, list[tuple[int, float]]] = {}
    for player, behaviour in enumerate(game.behaviour(solution)):
        for (state, actions), shares in zip(game._moves[player].items(), behaviour.values(), strict=True):
            entry = list(zip(actions, shares.values(), strict=True))
            if isinstance(entry[0][1], list):
                raise ValueError("A policy holds one solution, not a batch. Pass solution.point[index].")
            if state in table:
                raise ValueError(
                    f"Both players have the information state {state!r}, so no table can hold both."
                )
            table[state] = entry
    if game._simultaneous:
        # The turn-based form puts a line that names the mover before each of the game's own strings.
        original = {state.partition("\n")[2]: entry for state, entry in table.items()}
        if len(original) == len(table):
            table |= original
    return pyspiel.TabularPolicy(table)


def _pyspiel() -> Any:
    try:
        return import_module("pyspiel")
    except ImportError as error:
        raise ImportError(
            "torchpp.openspiel needs OpenSpiel. Install it with: pip install open_spiel"
        ) from error


def _too_large(name: str) -> ValueError:
    return ValueError(f"{name} has more than the limit of {MAX_NODES:,} nodes. Choose smaller parameters.")


def _refuse_if_vast(game: Any, name: str) -> None:
    """Spare the user minutes of walking through chess.

    The product of the branching along a random path has the number of leaves as its mean. So a tree within
    the limit is refused here less than once in a billion.
    """
    chooser = random.Random(0)
    for _ in range(10):
        state, estimate = game.new_initial_state(), 1
        while not state.is_terminal():
            actions = state.legal_actions()
            estimate *= len(actions)
            if estimate > 10**10 * MAX_NODES:
                raise _too_large(name)
            state.apply_action(chooser.choice(actions))


def _walk(game: Any, name: str) -> tuple[SequenceForm, _Moves]:
    builder, nodes, constant, size = FormBuilder(), 0, None, 0.0
    moves: _Moves = ({}, {})
    pending = [(game.new_initial_state(), 0, 0, 1.0)]
    while pending:
        state, x, y, chance = pending.pop()
        nodes += 1
        if nodes > MAX_NODES:
            raise _too_large(name)
        if state.is_terminal():
            first, second = state.returns()
            if constant is None:
                constant, size = first + second, abs(first) + abs(second)
            # Each of the two sums carries the rounding of its own leaf.
            if not abs(first + second - constant) <= 1e-12 * max(size, abs(first) + abs(second)):
                raise ValueError(
                    f"{name} is not constant-sum: the returns add up to {constant:.15g} at one leaf, but "
                    f"to {first + second:.15g} at another."
                )
            builder.leaf((x, y), chance, first)
        elif state.is_chance_node():
            pending += [(state.child(a), x, y, chance * p) for a, p in reversed(state.chance_outcomes())]
        else:
            player, actions, labels = state.current_player(), state.legal_actions(), []
            key = state.information_state_string(player)
            if key not in moves[player]:
                labels = [state.action_to_string(player, action) for action in actions]
            if moves[player].setdefault(key, actions) != actions:
                raise ValueError(f"{name} has different legal actions within the information state {key!r}.")
            try:
                begin = builder.decision(player, key, key, labels, y if player else x)
            except ImperfectRecallError:
                raise ValueError(
                    f"{name} has imperfect recall: player {player} can reach the information state {key!r} "
                    "by different moves of their own. Only trees with perfect recall are solved."
                ) from None
            for move, action in reversed(list(enumerate(actions, begin))):
                pending.append((state.child(action), x if player else move, move if player else y, chance))
    return builder.finish(), moves
