"""The exact nearest equilibrium of a matrix game, given the actions that matter to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, dot, norm, times, widen
from torchpp._problems.matrix_task import MatrixTask
from torchpp._problems.task import Triple
from torchpp.methods._base import Goal


class Finish(NamedTuple):
    triple: Triple
    witness: Tensor
    found: Tensor


def finish_on_support(task: MatrixTask, support: Tensor, step_length: Tensor, goal: Goal) -> Finish:
    """Take the resolvent at the anchor to its limit λ → ∞, supposing that its support stays as it is.

    The limit is the least-norm move from the anchor that makes the actions of the support equally good. The
    multipliers u of those equations give the witness t·z + u: if the support is right, it proves z nearest.
    """
    anchor = widen(task.anchor)
    eps = torch.finfo(anchor.dtype).eps
    counts = task.totals(support.to(anchor.dtype)).clamp(min=1)

    def level(z: Tensor) -> Tensor:
        z = z.where(support, 0.0)
        return (z - task.totals(z) / counts).where(support, 0.0)

    # Levelling twice keeps the sum at one for a far anchor.
    origin = level(level(anchor)) + support / counts
    uniform = support / counts
    scale = task.scale_at(uniform, task.losses(uniform).where(support, torch.inf))
    # The resolvent does not see singular values far below 1/λ, and the tolerance forgives the smallest.
    inverse = _Inverse(task, support, cutoff=(0.1 / step_length).minimum(0.1 * goal.tol * scale))
    z = origin
    for _ in range(2):
        z = z - level(inverse.solve(level(task.losses(z))))
    multipliers = level(inverse.solve(origin - z))
    multipliers = multipliers + level(inverse.solve(origin - z - level(task.losses(multipliers))))

    # What rounding leaves on an action that the limit drops.
    z = z.where(z > 1e3 * eps, 0.0)
    z = z / task.totals(z)
    losses = task.losses(z)
    gap = dot(z, task.regrets(losses))
    scale = task.scale_at(z, losses)
    found = gap <= goal.tol.clamp(min=1e3 * eps) * scale
    witness = torch.zeros_like(z)
    if goal.nearest and found.any():
        witness, miss = _best_witness(task, z, multipliers, step_length, noise=gap + 16 * eps * scale)
        found = found & (miss <= goal.tol.clamp(min=1e3 * eps))
    return Finish(Triple.exact(z, task.residual(z, losses)), witness, found)


def _best_witness(
    task: MatrixTask, z: Tensor, multipliers: Tensor, step_length: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The witness with the best bound, and by how much more than rounding its minimiser misses z.

    Every large t would do in exact arithmetic, but rounding errors grow with t.
    """
    best = None
    for fraction in (1e2, 1.0, 1e-2, 1e-4):
        t = fraction * step_length
        witness = (t * z + multipliers).clamp(min=0)
        minimiser, bound = task.weigh(witness)
        miss = (norm(minimiser - z) - 10 * t * noise).nan_to_num(torch.inf)
        trial = _Trial(witness, bound, miss)
        if best is None:
            best = trial
        else:
            best = choose(bound >= best.bound, trial, best)._replace(miss=miss.minimum(best.miss))
    assert best is not None
    return best.witness, best.miss


class _Trial(NamedTuple):
    witness: Tensor
    bound: Tensor
    miss: Tensor


class _Inverse:
    """The pseudo-inverse of F on moves within the support that keep both sums."""

    def __init__(self, task: MatrixTask, support: Tensor, cutoff: Tensor) -> None:
        self._task = task
        masks = task.split(support)
        size = [int(mask.sum(-1).amax().clamp(min=1)) for mask in masks]
        # Each element's support comes first, padded to the largest in the batch.
        self._rows, self._columns = (
            (~mask).argsort(dim=-1, stable=True)[:, :count] for mask, count in zip(masks, size, strict=True)
        )
        rows, columns = masks[0].gather(-1, self._rows), masks[1].gather(-1, self._columns)
        elements = torch.arange(len(support), device=support.device)[:, None, None]
        block = task.table.payoffs[elements, self._rows.unsqueeze(-1), self._columns.unsqueeze(-2)]
        self._matrix = _invert_centred(block, rows, columns, cutoff.squeeze(-1))

    def solve(self, losses: Tensor) -> Tensor:
        of_rows, of_columns = self._task.split(losses)
        dx = times(self._matrix.mT, of_columns.gather(-1, self._columns))
        dy = -times(self._matrix, of_rows.gather(-1, self._rows))
        x = torch.zeros_like(of_rows).scatter(-1, self._rows, dx)
        return torch.cat([x, torch.zeros_like(of_columns).scatter(-1, self._columns, dy)], -1)


def _invert_centred(block: Tensor, rows: Tensor, columns: Tensor, cutoff: Tensor) -> Tensor:
    """A matrix that acts on vectors of sum zero as the pseudo-inverse of `block` less its means."""
    inside = rows.unsqueeze(-1) & columns.unsqueeze(-2)
    n, m = rows.sum(-1).clamp(min=1), columns.sum(-1).clamp(min=1)
    block = block.where(inside, 0.0)
    size = block.abs().amax((-2, -1))
    size = size.where(size > 0, 1.0)
    block = block / size[:, None, None]
    cutoff = (cutoff / size).maximum(8 * torch.finfo(block.dtype).eps * (n * m).to(block.dtype).sqrt())
    block = (block - block.sum(-1, keepdim=True) / m[:, None, None]).where(inside, 0.0)
    block = (block - block.sum(-2, keepdim=True) / n[:, None, None]).where(inside, 0.0)

    inverse = torch.zeros_like(block.mT, memory_format=torch.contiguous_format)
    regular = n == m
    if regular.any():
        # A unique equilibrium has a square, regular block, which LU inverts far sooner than the SVD.
        k = min(block.shape[-2:])
        filler = inside[:, :k, :k] / n[:, None, None] + torch.diag_embed(~rows[:, :k])
        inverse[:, :k, :k] = torch.linalg.inv_ex(block[:, :k, :k] + filler).inverse
        regular = regular & (torch.linalg.matrix_norm(inverse) * cutoff < 0.1)
    rest = (~regular).nonzero().squeeze(-1)
    if len(rest):
        inverse[rest] = torch.linalg.pinv(block[rest], atol=cutoff[rest], rtol=torch.zeros_like(cutoff[rest]))
    return inverse / size[:, None, None]
