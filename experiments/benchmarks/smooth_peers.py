"""Magnetic mirror descent (Sokota et al., 2023): a batched loop for tables, and OpenSpiel's for trees."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

Strategies = tuple[Tensor, Tensor]


class Outcome(NamedTuple):
    seconds: float
    """CPU time in the steps alone. Testing the error is free."""
    steps: int
    error: float


def mirror_descent(payoffs: Tensor, reference: Strategies, t: float, step: float) -> Iterator[Strategies]:
    """x ∝ (x·p^(step·t)·exp(step·Ay))^(1/(1 + step·t)), and likewise y. Logits need no normalising."""
    keep = 1 / (1 + step * t)
    u, w = (side.log().unsqueeze(1) for side in reference)
    magnets = step * t * keep * u, step * t * keep * w
    transposed = payoffs.mT.contiguous()
    while True:
        x, y = u.softmax(-1), w.softmax(-1)
        yield x.squeeze(1), y.squeeze(1)
        u = torch.add(magnets[0], u, alpha=keep).baddbmm_(y, transposed, alpha=step * keep)
        w = torch.add(magnets[1], w, alpha=keep).baddbmm_(x, payoffs, alpha=-step * keep)


def run(steps: Iterator[Any], error: Callable[[Any], float], goal: float, limit: float) -> Outcome:
    """Until the goal or `limit` seconds. The error is tested after each 3% of the steps."""
    seconds, count = 0.0, 0
    while True:
        block, began = 1 + count // 32, time.process_time()
        point = next(itertools.islice(steps, block - 1, None))
        seconds, count = seconds + time.process_time() - began, count + block
        if (left := error(point)) <= goal or seconds >= limit:
            return Outcome(seconds, count, left)


def tune(attempt: Callable[[float, float], Outcome], first: float, goal: float, limit: float) -> float:
    """The best step in hindsight, among `first` times powers of √2. `attempt` takes a step and a limit."""
    best, best_rank = first, (torch.inf, torch.inf)
    for step in (first * 2 ** (power / 2) for power in range(-4, 15)):
        outcome = attempt(step, limit)
        if (rank := (max(outcome.error, goal), outcome.steps)) < best_rank:
            best, best_rank = step, rank
        elif step > 2.5 * best:
            break
        if outcome.error <= goal:
            limit = min(limit, 1.5 * outcome.seconds)
    return best


def dilated_steps(solver: Any) -> Iterator[None]:
    while True:
        solver.update_sequences()
        yield


def dilated_gap(solver: Any, policy: Any) -> float:
    """OpenSpiel's own regularised gap of a `pyspiel.TabularPolicy`."""
    from open_spiel.python import policy as policies
    from open_spiel.python.algorithms.sequence_form_utils import policy_to_sequence

    table = policies.TabularPolicy(solver.game)
    for state, shares in policy.policy_table().items():
        for action, share in shares:
            table.policy_for_key(state)[action] = share
    own = solver.sequences
    solver.sequences = policy_to_sequence(solver.game, table, solver.infoset_actions_to_seq)
    gap, solver.sequences = solver.get_gap(), own
    return float(gap)
