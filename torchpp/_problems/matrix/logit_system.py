"""The linearised equations of a table's logit equilibrium."""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torchpp._batch import times
from torchpp._linalg.schur import Cholesky
from torchpp._problems.logit_system import LinearisedLogits
from torchpp._problems.matrix.tables.dense import CopiedTable, DenseTable
from torchpp._problems.matrix.task import MatrixTask

Game = TypeVar("Game", bound=MatrixTask)

DENSE_ENTRIES = 2**24


def with_entries(game: Game) -> Game:
    """The game with a dense table, unless that would be too large."""
    table = game.table
    if isinstance(table, DenseTable) or len(game.anchor) * table.shape[0] * table.shape[1] > DENSE_ENTRIES:
        return game
    return replace(game, table=CopiedTable(table.entries(), table.extent, game.anchor.dtype))


class LogitSystem(LinearisedLogits):
    """A dense table has B itself, and the Cholesky factor of 1 + BᵀB/t²."""

    _game: MatrixTask

    def __init__(self, game: MatrixTask, z: Tensor, t: Tensor) -> None:
        super().__init__(game, z, t)
        self._factors = self._factorise() if isinstance(game.table, DenseTable) else None

    def _factorise(self) -> tuple[Tensor, Cholesky]:
        """B/t, with a row for each action of the larger player, and the factor."""
        entries, (x, y) = self._game.table.entries(), self._game.split(self._z)
        if y.shape[-1] > x.shape[-1]:
            entries, x, y = entries.mT, y, x
        block = entries - times(entries, y).unsqueeze(-1)
        block -= times(block.mT, x).unsqueeze(-2)
        # Dividing by t first keeps the squares in range whatever the payoffs' units.
        root = y.sqrt()
        block.mul_((x.sqrt() / self._t).unsqueeze(-1)).mul_(root.unsqueeze(-2))
        gram = block.mT @ block
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        # B√y = 0, and no right side has a part along √y, so that direction may be given any weight.
        gram.addcmul_((root * diagonal.amax(-1, keepdim=True)).unsqueeze(-1), root.unsqueeze(-2))
        diagonal.mul_(1 + 16 * torch.finfo(gram.dtype).eps).add_(1)
        # LAPACK reads the transpose with no reordering.
        return block, Cholesky(gram.mT)

    def level(self, losses: Tensor) -> Tensor:
        return self._game.level(self._z, losses)

    def _complete(self, change: Tensor) -> Tensor:
        return change - self._z * self._game.totals(change)

    def _solve_scaled(self, r: Tensor, goal: float) -> Tensor:
        if self._factors is None:
            return super()._solve_scaled(r, goal)
        (block, factor), (x, y) = self._factors, self._game.split((self._root * r).unsqueeze(-2))
        larger, smaller, sign = (y, x, -1) if y.shape[-1] > x.shape[-1] else (x, y, 1)
        smaller = factor.solve(smaller.baddbmm(larger, block, alpha=-sign))
        larger = larger.baddbmm(smaller, block.mT, alpha=sign)
        return torch.cat([larger, smaller][::sign], -1).squeeze(-2)
