"""Colonel Blotto, a small game with many equilibria."""

from itertools import combinations, pairwise

import torch
from torch import Tensor


def blotto(soldiers: int, fields: int) -> tuple[list[tuple[int, ...]], Tensor]:
    """Every way to split the soldiers over the fields, and the payoff of each split against each.

    The larger force takes a field, and the payoff is fields won minus fields lost.
    """
    # Stars and bars: choose where the dividers stand in a line of soldiers.
    places = soldiers + fields - 1
    allocations = [
        tuple(right - left - 1 for left, right in pairwise((-1, *dividers, places)))
        for dividers in combinations(range(places), fields - 1)
    ]
    forces = torch.tensor(allocations, dtype=torch.float64)
    return allocations, (forces[:, None] - forces).sign().sum(-1)
