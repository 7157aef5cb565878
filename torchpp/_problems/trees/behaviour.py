"""Turn probabilities by information set and action into checked tensors."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchpp._problems.trees.form import InformationSet


def read_behaviour(players: Sequence[Sequence[InformationSet]], behaviour: Any, name: str) -> list[Tensor]:
    """Each player's probabilities in the plan's order, in float64 on the CPU. Tensors keep their graph."""
    is_pair = isinstance(behaviour, Sequence) and len(behaviour) == 2
    if not (is_pair and all(isinstance(each, Mapping) for each in behaviour)):
        raise TypeError(f"{name} must be two dicts {{information set: {{action: probability}}}}.")
    return [_joined(_shares(sets, behaviour[player], player, name)) for player, sets in enumerate(players)]


def _shares(sets: Sequence[InformationSet], given: Mapping[str, Any], player: int, name: str) -> list[Any]:
    weights = [1.0]
    for unknown in given.keys() - {each.name for each in sets}:
        raise ValueError(f"Player {player + 1} has no information set {unknown!r}. See information_sets.")
    for each in sets:
        place = f"{name}[{player}][{each.name!r}]"
        shares = given.get(each.name, dict.fromkeys(each.actions, 1 / len(each.actions)))
        if not (isinstance(shares, Mapping) and all(map(_is_number, shares.values()))):
            raise TypeError(f"{place} must be a dict from actions to numbers.")
        for action in shares.keys() - set(each.actions):
            raise ValueError(f"{place} has no action {action!r}. Its actions are {each.actions}.")
        numbers = [share.item() if isinstance(share, Tensor) else share for share in shares.values()]
        if not (all(share >= 0 for share in numbers) and abs(math.fsum(numbers) - 1) <= 1e-5):
            raise ValueError(f"{place} must be probabilities that sum to 1, not {dict(shares)}.")
        weights += [shares.get(action, 0.0) for action in each.actions]
    return weights


def _is_number(share: object) -> bool:
    return isinstance(share, Real) or (isinstance(share, Tensor) and share.ndim == 0)


def _joined(shares: list[Any]) -> Tensor:
    if not any(isinstance(share, Tensor) for share in shares):
        return torch.tensor([float(share) for share in shares], dtype=torch.float64, device="cpu")
    return torch.stack([torch.as_tensor(share, dtype=torch.float64, device="cpu") for share in shares])
