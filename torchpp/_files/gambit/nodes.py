"""The nodes of a Gambit .efg file, one at a time."""

import math
from typing import NamedTuple

from torchpp._files.gambit.grammar import read_payoffs
from torchpp._files.gambit.tokens import Tokens

CHANCE = 0

_CHANCE_TOLERANCE = 1e-12
"""Forgives probabilities that a program printed from floating point."""


class Choice(NamedTuple):
    """An information set as the file states it."""

    player: int
    number: int
    name: str
    actions: tuple[str, ...]
    chances: tuple[float, ...]

    @property
    def title(self) -> str:
        return _title(self.player, self.number)


class Node(NamedTuple):
    position: int
    choice: Choice | None
    """None at a leaf."""
    payoffs: tuple[float, float]


class NodeReader:
    """Remembers information sets and outcomes, which a later node may restate or refer to by number."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._choices: dict[tuple[int, int], tuple[Choice, int]] = {}
        self._outcomes: dict[int, tuple[tuple[float, float], int]] = {}

    def read(self) -> Node:
        tokens = self._tokens
        position, kind = tokens.position, tokens.current
        if kind not in ("c", "p", "t"):
            raise tokens.unexpected('a node ("c", "p" or "t")')
        tokens.take()
        tokens.string("the node's name")
        player = CHANCE
        if kind == "p":
            player = tokens.integer("the player's number")
            if player not in (1, 2):
                raise tokens.error(f"there is no player {player}: the players are 1 and 2.", position)
        return Node(
            position, None if kind == "t" else self._choice(player, position), self._outcome(position)
        )

    def first_line(self, choice: Choice) -> int:
        return self._tokens.line(self._choices[choice.player, choice.number][1])

    def _choice(self, player: int, position: int) -> Choice:
        tokens = self._tokens
        number = tokens.integer("the information set's number")
        known = self._choices.get((player, number))
        # OpenSpiel's files leave out the name.
        if not (tokens.at_string() or tokens.current == "{"):
            if known is None:
                raise tokens.error(f"{_title(player, number)} is new, so it must list its actions.", position)
            return known[0]
        name = tokens.string("a name") if tokens.at_string() else ""
        tokens.expect("{", "before the actions")
        actions, chances = [], []
        while not tokens.skip("}"):
            actions.append(tokens.string('"}" or an action\'s name'))
            if player == CHANCE:
                chances.append(tokens.number("the action's probability"))
        choice = Choice(player, number, name, tuple(actions), tuple(chances))
        if known is None:
            self._check(choice, position)
            self._choices[player, number] = choice, position
        elif choice != known[0]:
            part = "name" if choice[3:] == known[0][3:] else "actions"
            part = "probabilities" if part == "actions" and choice.actions == known[0].actions else part
            raise tokens.error(
                f"{choice.title} differs in its {part} from line {self.first_line(choice)}. "
                "Make them the same, or give this node a new number.",
                position,
            )
        return choice

    def _check(self, choice: Choice, position: int) -> None:
        if not choice.actions:
            raise self._tokens.error(f"{choice.title} has no actions.", position)
        if choice.player != CHANCE:
            return
        if min(choice.chances) < 0:
            raise self._tokens.error(f"a chance probability is negative: {min(choice.chances):g}.", position)
        total = math.fsum(choice.chances)
        if abs(total - 1) > _CHANCE_TOLERANCE:
            advice = " Write rounded ones as fractions, such as 1/3." if abs(total - 1) < 0.02 else ""
            raise self._tokens.error(
                f"the chance probabilities sum to {total:.15g}, not 1.{advice}", position
            )

    def _outcome(self, position: int) -> tuple[float, float]:
        tokens = self._tokens
        number = tokens.integer("the outcome's number")
        known = self._outcomes.get(number)
        if not (tokens.at_string() or tokens.current == "{"):
            if known is None and number != 0:
                raise tokens.error(f"outcome {number} is new, so it must list its payoffs.", position)
            return (0.0, 0.0) if known is None else known[0]
        if number == 0:
            raise tokens.error("outcome 0 means no payoff, and takes no name. Use another number.", position)
        if tokens.at_string():
            tokens.take()
        tokens.expect("{", "before the payoffs")
        payoffs = read_payoffs(tokens)
        if known is None:
            self._outcomes[number] = payoffs, position
        elif payoffs != known[0]:
            raise tokens.error(
                f"outcome {number} has other payoffs on line {tokens.line(known[1])}. "
                "Make them the same, or give this outcome a new number.",
                position,
            )
        return payoffs


def _title(player: int, number: int) -> str:
    return f"information set {number} of {'chance' if player == CHANCE else f'player {player}'}"
