"""The first check of a solve: of the anchor, a start, or an earlier solution."""

import torch
from torch import Tensor

from torchpp._batch import widen
from torchpp._driver.records import Solution
from torchpp._problems.task import Claim, Problem, Task


def starting_point(problem: Problem, start: object) -> object:
    if not isinstance(start, Solution):
        return start
    if problem._may_grow and len(start.strategies or ()) == 2:
        return start.strategies
    return problem._stated(start.point)


def opening_claim(task: Task, start: object) -> tuple[Claim, Tensor]:
    """Also tells where the point is someone's guess, which must pass a stricter test of nearness.

    The usual test has half the digits of the tolerance, and so would let a start change the answer.
    """
    guessed = torch.full_like(task.anchor[:, :1], task.start is not None, dtype=torch.bool)
    if (claim := task.first_claim()) is not None:
        return claim, guessed
    if task.start is None or not isinstance(start, Solution) or start.v.shape[-1] != task.anchor.shape[-1]:
        return task.claim_at(task.anchor if task.start is None else task.start), guessed

    def flat(vector: Tensor) -> Tensor:
        return vector.detach().to(task.anchor.device).expand(*task.batch_shape, -1).reshape(task.anchor.shape)

    claim = task.claim_from(task.start, flat(start.v).to(task.anchor.dtype))
    if start._witness is not None:
        claim = claim._replace(witness=widen(flat(start._witness)))
    return claim, (flat(start.anchor).to(task.anchor.dtype) != task.anchor).any(-1, keepdim=True)
