"""The parts that the two formats share."""

from torchpp._files.display import counted
from torchpp._files.errors import InputError
from torchpp._files.gambit.tokens import Tokens
from torchpp._files.source import Source
from torchpp._files.text import read_text

SUM_TOLERANCE = 1e-14
"""Relative to the payoffs' size. It forgives decimals that were rounded to 15 digits."""

SOLVED = "Only two-player constant-sum games are solved."

_VERSIONS = {"NFG": "1", "EFG": "2"}


def open_game(source: Source, kind: str) -> Tokens:
    """Read the header up to the end of the list of players."""
    tokens = Tokens(source, read_text(source))
    if not tokens.current:
        raise InputError(source, "the file is empty.", 1)
    tokens.expect(kind, f"at the start of a Gambit .{kind.lower()} file")
    tokens.expect(_VERSIONS[kind], "as the version")
    if not tokens.skip("D"):
        tokens.expect("R", "after the version")
    tokens.string("the game's title")
    position = tokens.position
    tokens.expect("{", "before the players' names")
    players = len(tokens.strings("a player's name"))
    if players != 2:
        raise tokens.error(f"the game has {counted(players, 'player')}. {SOLVED}", position)
    return tokens


def skip_comment(tokens: Tokens) -> None:
    if tokens.at_string():
        tokens.take()


def read_payoffs(tokens: Tokens) -> tuple[float, float]:
    """An outcome's payoffs, up to the closing brace."""
    position, payoffs = tokens.position, []
    while not tokens.skip("}"):
        payoffs.append(tokens.number('a payoff or "}"'))
        tokens.skip(",")
    if len(payoffs) != 2:
        amount = "few" if len(payoffs) < 2 else "many"
        raise tokens.error(
            f"too {amount} payoffs: the outcome has {len(payoffs)}, and needs one for each of the 2 players.",
            position,
        )
    return payoffs[0], payoffs[1]
