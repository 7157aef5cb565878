"""An operator that is a sum over the ranks' data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpp._problems.general.game import Game
from torchpp._problems.general.inclusion import Inclusion
from torchpp._problems.general.modulus import error_bound, known_modulus
from torchpp._problems.general.task import InclusionTask
from torchpp._problems.task import Certificate, Problem
from torchpp._ranks import Ranks
from torchpp.sets._checks import check_output


def split_sum(problem: Problem) -> Problem:
    """The problem whose F is the sum of the ranks' operators. `torchpp.solve` solves it with any method.

    Args:
        problem: This rank's `Inclusion` or `Game`, on its own shard of the data. B is not summed, and must be
            the same on every rank. If it has `data`, F is the mean over the examples of all ranks, without
            those that a `DistributedSampler` repeats as padding.
    """
    ranks = Ranks()
    with Ranks.all_or_none(ranks):
        if not isinstance(problem, Inclusion | Game):
            raise TypeError(f"split_sum takes an Inclusion or a Game, not {type(problem).__name__}.")
    return ShardedProblem(problem)


class ShardedProblem(Problem):
    """What `split_sum` returns."""

    _ranks: Ranks

    def __init__(self, shard: Inclusion | Game) -> None:
        super().__init__()
        self.shard, self._ranks, self._variables = shard, Ranks(), shard._variables

    def _task(self, anchor: object, start: object) -> InclusionTask:
        with Ranks.all_or_none(self._ranks):
            task = self.shard._task(anchor, start)
        # Messages of different lengths would end the processes.
        if not self._ranks.alike(*task.anchor.shape, task.anchor.element_size(), task.start is None):
            raise ValueError("The ranks' problems differ in their dimension, batch shape, dtype or start.")
        if not self._ranks.alike(task.data is None):
            raise ValueError("Pass data to the problem on every rank, or on none.")
        if task.data is not None:
            task.data.passes.spread_over(self._ranks)
            least = -self._ranks.max(-known_modulus(task))
            return replace(task, declared_modulus=least.reshape(task.batch_shape))
        F = partial(_summed, task.F or torch.zeros_like, self._ranks)
        modulus = self._ranks.sum(known_modulus(task).clone()).reshape(task.batch_shape)
        return replace(task, F=F, declared_modulus=modulus)

    def _error_bound(self, task: InclusionTask, certificate: Certificate) -> Tensor | None:
        return error_bound(task, certificate)


def _summed(own: Callable[[Tensor], Tensor], ranks: Ranks, z: Tensor) -> Tensor:
    z = _Exchange.apply(z, ranks, False)
    # The operator may work in place.
    force = check_output(own(z.clone()), z, "The operator F")
    # A shard whose part is constant must still join every backward pass.
    return _Exchange.apply(force + z[..., :0].sum(-1, keepdim=True), ranks, True)


class _Exchange(torch.autograd.Function):
    """Sums the ranks' parts, or else hands a tensor that all hold alike to each one's own work.

    Each of the two is the other's adjoint, so Jacobian products of any order sum over the shards.
    """

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, ranks: Ranks, sums: bool) -> Tensor:
        ctx.ranks, ctx.sums = ranks, sums
        return ranks.sum(tensor) if sums else tensor.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Exchange.apply(gradient, ctx.ranks, not ctx.sums), None, None
