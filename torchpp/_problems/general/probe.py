"""The softest direction of a linearised problem, found by solving it for a random force."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpp._batch import norm
from torchpp._problems.general.linearisation import LARGE_BATCH, NewtonMatrix

_LEFT = 0.005
"""The force is solved for until this much is left, where any one direction has about 1 of it."""
_CYCLE = 8


def largest_gain(
    matrix: NewtonMatrix, multiply: Callable[[Tensor], Tensor], force: Tensor, limit: int
) -> tuple[Tensor, Tensor]:
    """How many times softer than the rows a direction is, and where `limit` products sufficed to tell."""
    rows, size = matrix.row_weights(), norm(force)
    right, gain, restarts = force / rows, torch.zeros_like(size), force.numel() >= LARGE_BATCH
    while True:
        goal = (_LEFT / size).clamp(max=0.5)
        krylov = matrix.iterate(multiply, right, goal, min(_CYCLE, limit) if restarts else limit)
        gain, size = gain.maximum(krylov.largest_gain().where(size > 0, 0.0)), size * krylov.left
        going = size > 2 * _LEFT
        if not (restarts and going.any()):
            return gain, size <= 2 * _LEFT
        # Short cycles are cheap while they gain much. What they leave keeps its share in a soft direction.
        restarts = bool((krylov.left * going).amax() < 0.4)
        move = matrix.resolvent.times(krylov.solution)
        right = (right - matrix.combine(krylov.solution, move, multiply(move))) * going
        size = size * going
