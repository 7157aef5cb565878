"""The paper's relative-error test."""

import torch
from torch import Tensor

from torchpp._batch import dot
from torchpp._problems.task import Triple


def passes_relative_test(triple: Triple, centre: Tensor, step: Tensor, sigma: float) -> Tensor:
    """‖λv + y − w‖² + 2λε ≤ σ²(‖λv‖² + ‖y − w‖²), up to rounding."""
    push, move = step * triple.v, triple.y - centre
    error = push + move
    rounding = (64 * torch.finfo(centre.dtype).eps) ** 2 * (dot(centre, centre) + dot(move, move))
    allowed = sigma**2 * (dot(push, push) + dot(move, move)) + rounding
    return (dot(error, error) + 2 * step * triple.epsilon <= allowed) & (triple.epsilon >= 0)
