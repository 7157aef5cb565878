"""Where a layer's solve starts. A start also tells the dtype, the device and the batch."""

import itertools
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpp._driver.records import Solution
from torchpp._driver.run import _plain_arithmetic
from torchpp._problems.general.game import Game
from torchpp._problems.general.inclusion import Inclusion
from torchpp._problems.general.task import InclusionTask
from torchpp._problems.inputs import solving_model
from torchpp._problems.matrix.game import MatrixFreeGame
from torchpp._problems.task import Problem, Request
from torchpp.operators._base import Operator
from torchpp.sets._base import ProximalTerm

_MOST_PAIRS = 2**22


class LastBatch(NamedTuple):
    """The last batch's contexts `(k, ...)` and solutions `(k, d)`."""

    contexts: Tensor
    points: Tensor
    setting: Hashable = None
    """What decided their batch, dtype and device."""


def setting_of(problem: Problem, anchor: object, model: nn.Module, context: Tensor) -> Hashable:
    """What decides the layout of an inclusion's solution, short of calling F. None if that is unknown."""
    if type(problem) is not Inclusion or anchor is not None:
        return None
    parts = [
        part for part in (problem.F, problem.B, problem.domain) if isinstance(part, Operator | ProximalTerm)
    ]
    tensors = itertools.chain([context], model.parameters(), *(part.buffers() for part in parts))
    layouts = {(tensor.dtype, tensor.device) for tensor in tensors}
    shapes = [(part.batch_shape, part.dimension) for part in parts]
    return context.shape, problem._variables and problem._variables.dimension, frozenset(layouts), *shapes


@torch.no_grad()
def remember(context: Tensor, solution: Solution, setting: Hashable) -> LastBatch | None:
    batch = solution.converged.shape
    if context.shape[: len(batch)] != batch or not (good := solution.converged.flatten()).any():
        return None
    contexts = context.reshape(len(good), *context.shape[len(batch) :])
    return LastBatch(contexts[good.to(context.device)], solution.point.reshape(len(good), -1)[good], setting)


def choose_start(
    problem: Problem,
    anchor: object,
    model: nn.Module,
    context: Tensor,
    memory: LastBatch | None,
    setting: Hashable,
) -> Tensor | None:
    """A remembered solution, or else the anchor if the problem needs its dtype, device or batch."""
    with _plain_arithmetic():
        warm = None if memory is None else _recall(memory, context)
        if warm is not None and memory is not None and setting is not None and setting == memory.setting:
            return warm
        has_functions = isinstance(problem, Inclusion | Game | MatrixFreeGame)
        if warm is None and not has_functions:
            return None
        cold, hint = None, None
        # Whatever the user's functions raise here, the solve raises again unless the hint cures it.
        with suppress(Exception):
            cold = _stated_anchor(problem, anchor, context)
        if cold is None and isinstance(problem, Inclusion | Game | MatrixFreeGame):
            cold = hint = _inferred_anchor(problem, anchor, model, context)
    # A start that does not fit would impose its own batch and dtype on the answer, or be refused.
    return warm if warm is not None and _alike(warm, cold) else hint


def _alike(point: Tensor, other: object) -> bool:
    layout = point.shape, point.dtype, point.device
    return isinstance(other, Tensor) and (other.shape, other.dtype, other.device) == layout


def _stated_anchor(problem: Problem, anchor: object, context: Tensor) -> Tensor:
    """As a solve with no start would have it. Raises if F does not accept it."""
    task = problem._task_for(anchor, None, Request(nearest=False, rows=None))
    batch, point = task.batch_shape, task.anchor
    follows_context = len(batch) > 0 and context.shape[:-1] == batch and context.dtype == point.dtype
    # The other tasks have called the user's functions by now.
    if isinstance(task, InclusionTask) and not (follows_context and context.device == point.device):
        task.operator(task.project_to_domain(point))
    return task.unflatten(point)


def _inferred_anchor(
    problem: Inclusion | Game | MatrixFreeGame, anchor: object, model: nn.Module, context: Tensor
) -> Tensor:
    """With the dtype and device of the model or else of the context, and the batch that F returns."""
    sources = itertools.chain(model.parameters(), model.buffers(), [context]), [context]
    likes = [solving_model(tensors) for tensors in sources]
    if isinstance(problem, MatrixFreeGame):
        return torch.cat([likes[0].new_full((size,), 1 / size) for size in problem._shape()])
    task = problem._task(anchor, None)
    x0, inside = task.unflatten(task.anchor), task.unflatten(task.project_to_domain(task.anchor))
    for like in likes:
        for point in _batches(inside.to(like), context):
            if (shape := _returned_shape(task.F or torch.zeros_like, point)) is not None:
                return x0.to(like).expand(shape)
    # The solve's error is then about F, and not about a dtype or a batch that nobody chose.
    return x0.to(likes[0]).expand(*(task.batch_shape or context.shape[:-1][:1]), -1)


def _batches(point: Tensor, context: Tensor) -> list[Tensor]:
    """An F that does not broadcast, such as a game's, is offered the context's leading dimensions."""
    ranks = range(context.ndim + 1) if point.ndim == 1 else ()
    return [point.expand(*context.shape[:rank], -1) for rank in ranks] or [point]


def _returned_shape(F: Callable[[Tensor], Tensor], point: Tensor) -> torch.Size | None:
    """None unless F accepts the point, and returns a batch of such points."""
    with suppress(Exception):
        force = F(point.clone())
        if force.shape[-1] == point.shape[-1] and _alike(point.expand(force.shape), force):
            return force.shape
    return None


def _recall(memory: LastBatch, context: Tensor) -> Tensor | None:
    old, points, _ = memory
    split = context.ndim - (old.ndim - 1)
    if split < 0 or context.shape[split:] != old.shape[1:] or context.numel() == 0:
        return None
    if context.device != old.device:
        return None
    batch = context.shape[:split]
    new, old = context.reshape(batch.numel(), -1).float(), old.reshape(len(old), -1).float()
    if len(new) * len(old) > _MOST_PAIRS:
        return points.reshape(*batch, -1) if len(new) == len(old) else None
    return points[torch.cdist(new, old).argmin(-1).to(points.device)].reshape(*batch, -1)
