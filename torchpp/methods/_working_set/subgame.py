"""A matrix game cut down to the actions that may be played, and the rules that pick them."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpp._batch import dot, widen
from torchpp._problems.matrix.tables.base import Extent
from torchpp._problems.matrix.tables.dense import CopiedTable, DenseTable
from torchpp._problems.matrix.task import MatrixTask
from torchpp.methods._interior.central_path import CentralPath

_LEAST_MARGIN = 0.12
"""The share of spare actions. A missed action costs a whole round, and a spare one little."""
_WORTH_CUTTING = 0.45
"""A subgame may have to be solved twice, so it must cost less than this share of the whole."""


class Subgame(NamedTuple):
    actions: Tensor
    """Indices into the joined strategies: rows, then columns."""
    payoffs: Tensor
    extent: Extent
    """That of the whole game, whose scale goes on setting the tolerance."""

    @classmethod
    def of(cls, game: MatrixTask, actions: Tensor, counts: tuple[int, int]) -> Self:
        table = game.table
        assert isinstance(table, DenseTable)
        rows, columns = actions.split(counts, -1)
        payoffs = table.entries() if counts == table.shape else table.block(rows, columns - table.shape[0])
        return cls(
            actions, payoffs, table.extent._replace(dominated=table.extent.dominated.gather(-1, actions))
        )

    def is_whole(self, game: MatrixTask) -> bool:
        return self.actions.shape == game.anchor.shape

    def task(self, game: MatrixTask, start: Tensor | None = None) -> MatrixTask:
        return replace(
            game,
            table=CopiedTable(self.payoffs, self.extent, game.anchor.dtype),
            anchor=game.anchor.gather(-1, self.actions),
            start=None if start is None else start.gather(-1, self.actions),
        )

    def lift(self, game: MatrixTask, z: Tensor) -> Tensor:
        return z.new_zeros(game.anchor.shape).scatter_(-1, self.actions, z)


def _work(shape: tuple[int, int]) -> int:
    return math.prod(shape) * min(shape)


def _count(game: MatrixTask, wanted: Tensor, margin: Tensor | float) -> tuple[int, int]:
    """The most that any element wants, and some to spare."""
    most = widen(torch.stack([part.sum(-1) for part in game.split(wanted)]).amax(-1))
    rows, columns = (
        min(size, int(n) + 16) for size, n in zip(game.table.shape, (margin * most).tolist(), strict=True)
    )
    return rows, columns


def _median(values: Tensor, ignored: Tensor) -> Tensor:
    """Infinite if all are ignored. CUDA forbids `nanmedian` under `use_deterministic_algorithms`."""
    middle = ((~ignored).sum(-1, keepdim=True) - 1).clamp_(min=0) // 2
    return values.masked_fill(ignored, torch.inf).sort(-1).values.gather(-1, middle)


def _lowest(game: MatrixTask, rank: Tensor, counts: tuple[int, int]) -> Tensor:
    rows, columns = (
        part.topk(count, largest=False).indices.sort(-1).values
        for part, count in zip(game.split(rank), counts, strict=True)
    )
    return torch.cat([rows, columns + game.table.shape[0]], -1)


def whole(game: MatrixTask) -> Subgame:
    return Subgame.of(game, _lowest(game, game.anchor, game.table.shape), game.table.shape)


def _saves_little(game: MatrixTask, counts: tuple[int, int]) -> bool:
    return _work(counts) > _WORTH_CUTTING * _work(game.table.shape)


def plays_most_actions(game: MatrixTask, z: Tensor) -> bool:
    """Whether `around` gives the whole game for any point with this support, however exact."""
    return _saves_little(game, _count(game, z > 0, 1 + _LEAST_MARGIN))


def around(game: MatrixTask, z: Tensor, last: Subgame | None) -> Subgame:
    """The actions that z or the last subgame uses, the better replies, and some next best."""
    losses = game.losses(z)
    excess = game.level(z, losses)
    wanted = (z > 0) | (excess < 0)
    if last is not None:
        wanted = wanted.scatter(-1, last.actions, True)
    # A rougher point needs a wider margin.
    error = game.triple_at(z, losses).v.abs() * game.uniform(wanted)
    errors = torch.cat([part.sum(-1, keepdim=True) for part in game.split(error)])
    slacks = torch.cat(list(map(_median, game.split(excess), game.split(wanted))))
    roughness = (errors / slacks).nan_to_num(0.0).amax()
    counts = _count(game, wanted, 1 + (3 * roughness.sqrt()).clamp(_LEAST_MARGIN, 2))
    if _saves_little(game, counts):
        return whole(game)
    return Subgame.of(game, _lowest(game, excess.masked_fill(wanted, -torch.inf), counts), counts)


def narrowed(game: MatrixTask, subgame: Subgame, path: CentralPath) -> tuple[Subgame, CentralPath] | None:
    """Drop the actions that the path has left behind, if that saves enough."""
    smaller = subgame.task(game)
    if _work(smaller.table.shape) < 200**3:
        return None
    # A game with many equilibria needs all its actions, and its support is identified before this point.
    possible, likely = ((path.indicator > bar).sum(-1, keepdim=True) for bar in (0.2, 0.8))
    ready = path.centring & (dot(path.z, path.slack) < 1e-7 * path.scale) & (possible < 1.15 * likely)
    if not ready.all():
        return None
    counts = _count(smaller, path.indicator > 0.2, 1.1)
    if _work(counts) > 0.4 * _work(smaller.table.shape):
        return None
    kept = _lowest(smaller, -path.indicator, counts)
    subgame = Subgame.of(game, subgame.actions.gather(-1, kept), counts)
    smaller = subgame.task(game)

    def keep(z: Tensor) -> Tensor:
        return z.gather(-1, kept)

    def strategies(z: Tensor) -> Tensor:
        return keep(z) / smaller.totals(keep(z))

    z, (restart, restart_slack) = strategies(path.z), path.restart.chunk(2, -1)
    return subgame, path._replace(
        z=z,
        slack=keep(path.slack),
        losses=smaller.losses(z),
        restart=torch.cat([strategies(restart), keep(restart_slack)], -1),
        previous=keep(path.previous),
        indicator=keep(path.indicator),
        tried=keep(path.tried),
    )
