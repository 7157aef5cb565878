"""Gambit's extensive form, read straight into sequence form."""

import math
from typing import NamedTuple

from torchpp._files.errors import InputError
from torchpp._files.gambit.grammar import SOLVED, SUM_TOLERANCE, open_game, skip_comment
from torchpp._files.gambit.nodes import CHANCE, Choice, Node, NodeReader
from torchpp._files.gambit.tokens import Tokens
from torchpp._files.source import Source
from torchpp._problems.trees.form import MAX_NODES, FormBuilder, ImperfectRecallError, SequenceForm


class _Path(NamedTuple):
    """What has built up on the way to a node."""

    sequences: tuple[int, int] = (0, 0)
    chance: float = 1.0
    payoff: float = 0.0
    total: float = 0.0
    """Of both players' payoffs."""
    size: float = 0.0
    """Bounds the rounding error of `total`."""

    def paid(self, first: float, second: float) -> "_Path":
        total = self.total + (first + second)
        size = self.size + abs(first) + abs(second) + abs(self.total)
        return _Path(self.sequences, self.chance, self.payoff + first, total, size)


def read_efg(source: Source) -> SequenceForm:
    """The argument of `TreeGame`. Raises InputError for a malformed file, or a game that is not solved."""
    tokens = open_game(source, "EFG")
    skip_comment(tokens)
    return _Walk(tokens).run()


class _Walk:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens, self._nodes, self._builder = tokens, NodeReader(tokens), FormBuilder()
        self._surest: tuple[_Path, int] | None = None
        # A lost or extra node can look like a fault of the game, so this waits until the file proves whole.
        self._refusal: InputError | None = None

    def run(self) -> SequenceForm:
        tokens, count = self._tokens, 1
        pending = [_Path()]
        while pending:
            node = self._nodes.read()
            path = pending.pop().paid(*node.payoffs) if any(node.payoffs) else pending.pop()
            if node.choice is None:
                self._leaf(node, path)
                continue
            count += len(node.choice.actions)
            if count > MAX_NODES:
                raise tokens.error(f"the tree has more than the limit of {MAX_NODES:,} nodes.", node.position)
            # Each node takes several characters, so memory stays in proportion to the file.
            if count > len(tokens.text):
                raise tokens.error("the file is too short to hold a node for each action.", node.position)
            pending += reversed(self._children(node, node.choice, path))
        if tokens.current:
            raise tokens.unexpected("the end of the file, as every action now has its node")
        if self._refusal is not None:
            raise self._refusal
        return self._builder.finish()

    def _children(self, node: Node, choice: Choice, path: _Path) -> list[_Path]:
        if choice.player == CHANCE:
            weight = path.chance / math.fsum(choice.chances)
            return [_Path(path.sequences, weight * chance, *path[2:]) for chance in choice.chances]
        player, (x, y) = choice.player - 1, path.sequences
        try:
            first = self._builder.decision(player, choice.number, choice.name, choice.actions, (x, y)[player])
        except ImperfectRecallError:
            first = 0
            self._refusal = self._refusal or self._tokens.error(
                f"the game has imperfect recall: {choice.title} follows other moves of that player here than "
                f"on line {self._nodes.first_line(choice)}. Only trees with perfect recall are solved.",
                node.position,
            )
        moves = range(first, first + len(choice.actions))
        return [_Path((x, move) if player else (move, y), *path[1:]) for move in moves]

    def _leaf(self, node: Node, path: _Path) -> None:
        self._builder.leaf(path.sequences, path.chance, path.payoff)
        other, position = self._surest or (path, node.position)
        if abs(path.total - other.total) > SUM_TOLERANCE * (path.size + other.size):
            self._refusal = self._refusal or self._tokens.error(
                f"the game is not constant-sum: the payoffs add up to {path.total:.15g} at this leaf, "
                f"but to {other.total:.15g} at the one on line {self._tokens.line(position)}. {SOLVED}",
                node.position,
            )
        # The smallest payoffs give the constant most exactly.
        if self._surest is None or path.size < other.size:
            self._surest = path, node.position
