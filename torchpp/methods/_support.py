"""The exact nearest equilibrium of a matrix game, given the actions that matter to it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import dot, norm, widen
from torchpp._problems.matrix_task import MatrixTask
from torchpp._problems.task import Triple
from torchpp.methods._base import Goal
from torchpp.methods._support_system import SupportSystem


class Finish(NamedTuple):
    triple: Triple
    witness: Tensor
    found: Tensor


def finish_on_support(
    task: MatrixTask, support: Tensor, current: Tensor, step_length: Tensor, goal: Goal
) -> Finish:
    """Take the resolvent at the anchor to its limit λ → ∞, supposing that its support stays as it is.

    The limit is the least-norm move from the anchor that makes the actions of the support equally good. The
    multipliers u of those equations give the witness t·z + u: if the support is right, it proves z nearest.
    Where any equilibrium will do, the move is from the `current` point.
    """
    eps = torch.finfo(current.dtype).eps
    anchor, uniform = widen(task.anchor), task.uniform(support)

    def level(z: Tensor) -> Tensor:
        return (z - task.totals(z * uniform)).where(support, 0.0)

    # Levelling twice keeps the sum at one for a far anchor.
    origin = level(level(anchor if goal.nearest else current)) + uniform
    # The resolvent does not see singular values far below 1/λ, and the tolerance forgives the smallest.
    cutoff = 0.1 * (1 / step_length).minimum(goal.tol * task.table.extent.spread)
    system = SupportSystem(task, support, cutoff)
    z = origin
    for _ in range(2):
        z = z - level(system.solve(level(task.losses(z))))
    move = origin - z

    # What rounding leaves on an action that the limit drops.
    z = z.where(z > 1e3 * eps, 0.0)
    z = z / task.totals(z)
    multipliers = (lambda: level(system.solve(move))) if goal.nearest else None
    return verify(task, z, multipliers, step_length, goal)


def verify(
    task: MatrixTask, z: Tensor, multipliers: Callable[[], Tensor] | None, step_length: Tensor, goal: Goal
) -> Finish:
    """Test that z is an equilibrium, and that some witness t·z + multipliers() proves it nearest."""
    eps = torch.finfo(z.dtype).eps
    tol = goal.tol.clamp(min=1e3 * eps)
    losses = task.losses(z)
    regrets = task.regrets(losses)
    gap, scale = dot(z, regrets), task.scale_at(z, losses)
    found = gap <= tol * scale
    witness = torch.zeros_like(z)
    if multipliers is not None and found.any():
        u, noise = multipliers(), gap + 16 * eps * scale
        pressure = z - task.anchor + task.losses(u)
        pressure = pressure - task.totals(pressure * z)
        # The least t for which the witness is non-negative and keeps the other actions out.
        t = torch.where(z > 0, -u / z, (-pressure / regrets).where(regrets > 1e3 * noise, 0.0))
        t = (2 * t.amax(-1, keepdim=True)).maximum(1 / scale.where(scale > 0, 1.0)).minimum(100 * step_length)
        witness = torch.addcmul(u, t, z).clamp(min=0)
        allowed = tol + 10 * witness.sum(-1, keepdim=True) * noise
        found = found & (norm(task.weigh(witness)[0] - z) <= allowed)
    return Finish(Triple.exact(z, task.residual(z, losses)), witness, found)
