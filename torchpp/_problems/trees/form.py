"""The sequence form of a tree, collected in one walk. Nothing here imports torch."""

from array import array
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_NODES = 20_000_000
"""The most nodes that a tree may have. Its depth has no limit of its own."""


class InformationSet(NamedTuple):
    """A place where a player chooses."""

    name: str
    """Unique among the player's information sets."""
    actions: tuple[str, ...]
    """Unique within the set."""
    first: int
    """Where the first action is in the player's realisation plan. The others follow it."""
    parent: int
    """Where the player's previous move is in the plan: 0, the empty sequence, if there is none."""


@dataclass(frozen=True, eq=False)
class SequenceForm:
    """Each player's information sets, parents first, and the leaves that chance can reach."""

    information_sets: tuple[tuple[InformationSet, ...], ...]
    sequences: NDArray[np.int64]
    """`(2, leaves)`: each player's last move on the way to the leaf."""
    chances: NDArray[np.float64]
    payoffs: NDArray[np.float64]
    """Player 1's."""


class ImperfectRecallError(ValueError):
    """An information set was reached by two different sequences of its owner's moves."""


class FormBuilder:
    """Takes the decisions and the leaves of a tree, each after its ancestors."""

    def __init__(self) -> None:
        self._sets: tuple[dict[Hashable, InformationSet], ...] = ({}, {})
        self._sizes = [1, 1]
        self._sequences, self._numbers = array("q"), array("d")

    def decision(self, player: int, key: Hashable, name: str, actions: Sequence[str], parent: int) -> int:
        """Enter a node of the information set `key`, and return the sequence of its first action."""
        known = self._sets[player].get(key)
        if known is None:
            known = InformationSet(name, distinct(actions), self._sizes[player], parent)
            self._sets[player][key] = known
            self._sizes[player] += len(actions)
        elif known.parent != parent:
            raise ImperfectRecallError
        return known.first

    def leaf(self, sequences: tuple[int, int], chance: float, payoff: float) -> None:
        if chance > 0:
            self._sequences.extend(sequences)
            self._numbers.extend((chance, payoff))

    def finish(self) -> SequenceForm:
        chances, payoffs = np.array(self._numbers, dtype=np.float64).reshape(-1, 2).T
        sequences = np.array(self._sequences, dtype=np.int64).reshape(-1, 2).T
        return SequenceForm(tuple(map(_named, self._sets)), sequences, chances, payoffs)


def _named(sets: dict[Hashable, InformationSet]) -> tuple[InformationSet, ...]:
    numbers = (key if isinstance(key, int) else place for place, key in enumerate(sets, start=1))
    names = distinct([each.name for each in sets.values()], numbers)
    return tuple(each._replace(name=name) for each, name in zip(sets.values(), names, strict=True))


def distinct(labels: Sequence[str], numbers: Iterable[int] | None = None) -> tuple[str, ...]:
    """An empty or repeated label gains its number, by default its place from 1: "#2", "call #2"."""
    taken = set(labels)
    if len(taken) == len(labels) and "" not in taken:
        return tuple(labels)
    seen: set[str] = set()
    unclear = {""}
    for label in labels:
        (unclear if label in seen else seen).add(label)
    names = []
    for label, number in zip(labels, numbers or range(1, len(labels) + 1), strict=True):
        if label in unclear:
            label = f"{label} #{number}" if label else f"#{number}"
            while label in taken:
                label += "'"
            taken.add(label)
        names.append(label)
    return tuple(names)
