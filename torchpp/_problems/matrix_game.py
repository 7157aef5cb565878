"""Two-player zero-sum games given by a table."""

import torch
from torch import Tensor, nn

from torchpp._problems.inputs import (
    as_real_tensor,
    batch_of,
    broadcast_batches,
    flatten_point,
    read_point,
    require_finite,
    solving_dtype,
)
from torchpp._problems.matrix_task import MatrixTask, Table
from torchpp._problems.task import Problem


class MatrixGame(Problem):
    """The zero-sum game in which the row player maximises xᵀAy and the column player minimises it.

    Args:
        payoffs: A, of shape `(..., n, m)`: a tensor, a parameter, an array or nested lists.
        row_minimizes: Swap the players' aims, as in the paper.
    """

    payoffs: Tensor

    def __init__(self, payoffs: object, row_minimizes: bool = False) -> None:
        super().__init__()
        if not isinstance(row_minimizes, bool):
            raise TypeError(f"row_minimizes must be True or False, not {row_minimizes!r}.")
        tensor = as_real_tensor(payoffs, "payoffs")
        _check(tensor)
        self.row_minimizes = row_minimizes
        if isinstance(tensor, nn.Parameter):
            self.payoffs = tensor
        else:
            self.register_buffer("payoffs", tensor)

    def forward(self, point: Tensor) -> Tensor:
        """The game's operator F: each player's gradient of their own loss, at the joined strategies."""
        x, y = point.split(list(self.payoffs.shape[-2:]), -1)
        rows = (self.payoffs @ y.unsqueeze(-1)).squeeze(-1)
        columns = (x.unsqueeze(-2) @ self.payoffs).squeeze(-2)
        return torch.cat([rows, -columns] if self.row_minimizes else [-rows, columns], -1)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.payoffs.shape)}, row_minimizes={self.row_minimizes}"

    def _task(self, anchor: object, start: object) -> MatrixTask:
        payoffs = self.payoffs.detach()
        _check(payoffs)
        n, m = payoffs.shape[-2:]
        like = payoffs.new_empty(0, dtype=solving_dtype(payoffs.dtype))
        x0 = read_point(anchor, "anchor", [(n,), (m,)])
        first = read_point(start, "start", [(n,), (m,)])
        if x0 is None:
            x0 = torch.cat([like.new_full((n,), 1 / n), like.new_full((m,), 1 / m)])
        batch = broadcast_batches(payoffs=payoffs.shape[:-2], anchor=batch_of(x0), start=batch_of(first))
        return MatrixTask(
            table=Table.centre(payoffs.expand(*batch, n, m).reshape(-1, n, m), self.row_minimizes),
            sign=-1 if self.row_minimizes else 1,
            anchor=flatten_point(x0, "anchor", batch, like),
            start=None if first is None else flatten_point(first, "start", batch, like),
            batch_shape=batch,
        )


def _check(payoffs: Tensor) -> None:
    if payoffs.numel() == 0:
        raise ValueError(f"payoffs is empty: its shape is {tuple(payoffs.shape)}.")
    if payoffs.ndim < 2:
        raise ValueError(f"payoffs must have shape (..., n, m), not {tuple(payoffs.shape)}.")
    require_finite(payoffs, "payoffs")
