"""Two-player zero-sum games given by a matrix."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from torchpp._batch import widen
from torchpp._problems.backward import Pullback, Solved
from torchpp._problems.checksum import checksum
from torchpp._problems.inputs import anchor_with_graph, bind, broadcast_batches, read_point, solving_model
from torchpp._problems.matrix.backward import NashPullback, SmoothPullback
from torchpp._problems.matrix.smooth import SmoothTask
from torchpp._problems.matrix.tables.base import SMALL, Table
from torchpp._problems.matrix.tables.dense import BorrowedTable, CopiedTable
from torchpp._problems.matrix.tables.products import Product, ProductTable
from torchpp._problems.matrix.tables.sparse import SparseTable
from torchpp._problems.matrix.task import MatrixTask
from torchpp._problems.matrix.temperature import check_temperature, read_temperature
from torchpp._problems.payoffs import check_payoffs, read_payoffs
from torchpp._problems.task import Problem, Task
from torchpp._problems.zero_sum_backward import Payoffs, ProductPayoffs, StoredPayoffs


class _ZeroSumGame(Problem):
    _may_grow = True

    temperature: Tensor | float | None

    def __init__(self, row_minimizes: bool, temperature: object = None) -> None:
        super().__init__()
        if not isinstance(row_minimizes, bool):
            raise TypeError(f"row_minimizes must be True or False, not {row_minimizes!r}.")
        self.row_minimizes = row_minimizes
        given = read_temperature(temperature)
        if isinstance(given, Tensor) and not isinstance(given, nn.Parameter):
            self.register_buffer("temperature", given)
        else:
            self.temperature = given

    @abstractmethod
    def _shape(self) -> torch.Size: ...

    @abstractmethod
    def _products(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Ay and Aᵀx, for autograd."""

    @abstractmethod
    def _table(self, batch: torch.Size, sign: int, like: Tensor) -> Table: ...

    def _model(self, points: Sequence[Tensor]) -> Tensor:
        """An empty tensor with the dtype and device to solve in."""
        return solving_model([*self.parameters(), *self.buffers(), *points])

    def forward(self, point: Tensor) -> Tensor:
        """The game's operator F: each player's gradient of their own loss, at the joined strategies."""
        rows, columns = self._products(*point.split(list(self._shape()[-2:]), -1))
        return torch.cat([rows, -columns] if self.row_minimizes else [-rows, columns], -1)

    def extra_repr(self) -> str:
        text, t = f"shape={tuple(self._shape())}, row_minimizes={self.row_minimizes}", self.temperature
        if isinstance(t, Tensor):
            if t.ndim or t.is_meta:
                return f"{text}, temperature of shape {tuple(t.shape)}"
            t = t.item()
        return text if t is None else f"{text}, temperature={t:g}"

    def _task(self, anchor: object, start: object) -> Task:
        *games, n, m = self._shape()
        x0 = read_point(anchor, "anchor", [(n,), (m,)])
        first = read_point(_pad_strategies(start, n, m), "start", [(n,), (m,)])
        like = self._model([point for point in (x0, first) if point is not None])
        if x0 is None:
            x0 = torch.cat([like.new_full((n,), 1 / n), like.new_full((m,), 1 / m)])
        t = check_temperature(self.temperature, widen(like))
        batch = broadcast_batches(
            payoffs=games, temperature=() if t is None else t.shape, anchor=x0, start=first
        )
        sign = -1 if self.row_minimizes else 1
        game = self._table(batch, sign, like), sign
        if t is None:
            return MatrixTask(*game, **bind(x0, first, batch, like))
        return SmoothTask(*game, temperature=t.expand(batch).reshape(-1, 1), **bind(x0, first, batch, like))

    def _payoffs(self, task: MatrixTask, z: Tensor) -> Payoffs | None:
        """What gets the gradient of the payoffs; None if they require none."""
        task.calls.count += 1
        force = self(z.clone())
        return ProductPayoffs(self, force, self._shape().numel()) if force.requires_grad else None

    def _pullback(self, task: Any, answer: Solved, anchor: object) -> Pullback | None:
        x0 = anchor_with_graph(anchor, [(size,) for size in self._shape()[-2:]], task)
        z, payoffs, t = widen(answer.point), self._payoffs(task, answer.point), self.temperature
        if payoffs is None and x0 is None and not (isinstance(t, Tensor) and t.requires_grad):
            return None
        if t is None:
            return NashPullback(task, z, payoffs, x0, answer.select)
        t = t if isinstance(t, Tensor) else task.temperature.reshape(task.batch_shape)
        t = t.to(task.temperature).expand(task.batch_shape).reshape(-1, 1)
        return SmoothPullback(task, z, payoffs, x0, t, self._traced_operator(task))

    def _traced_operator(self, task: MatrixTask) -> Callable[[Tensor], Tensor] | None:
        """F on the flat batch, for second derivatives."""

        def operator(z: Tensor) -> Tensor:
            task.calls.count += 1
            return self(z.to(task.anchor.dtype))

        return operator


def _pad_strategies(start: object, n: int, m: int) -> object:
    """Strategies from before the game grew put nothing on the new actions."""
    if not (isinstance(start, tuple | list) and len(start) == 2):
        return start
    pairs = list(zip(start, (n, m), strict=True))
    if not all(isinstance(part, Tensor) and part.ndim and part.shape[-1] <= size for part, size in pairs):
        return start
    return tuple(nn.functional.pad(part, (0, size - part.shape[-1])) for part, size in pairs)


class MatrixGame(_ZeroSumGame):
    """The zero-sum game in which the row player maximises xᵀAy and the column player minimises it.

    Args:
        payoffs: A, of shape `(..., n, m)`: a tensor, a parameter, an array or nested lists. One matrix
            `(n, m)` may be sparse, from torch or SciPy.
        row_minimizes: Swap the players' aims, as in the paper.
        temperature: t > 0, in the payoffs' units: a number, or a tensor of the batch's shape. The answer is
            then the logit equilibrium, x = softmax(Ay/t) and y = softmax(−Aᵀx/t).
    """

    __module__ = "torchpp"

    payoffs: Tensor
    labels: tuple[tuple[str, ...] | None, tuple[str, ...] | None] = (None, None)
    """The names of the rows and of the columns, where `torchpp.load` found some."""
    notes: tuple[str, ...] = ()
    """What `torchpp.load` has to say about how it read the file."""
    outcomes: dict[str, Tensor] | None = None
    """From match records, for each pair that met: "first", "second", "wins", "ties" and "losses"."""

    def __init__(self, payoffs: object, row_minimizes: bool = False, *, temperature: object = None) -> None:
        super().__init__(row_minimizes, temperature)
        tensor = read_payoffs(payoffs)
        if isinstance(tensor, nn.Parameter):
            self.payoffs = tensor
        else:
            self.register_buffer("payoffs", tensor)

    @staticmethod
    def from_products(
        row_payoffs: Product,
        column_payoffs: Product,
        shape: tuple[int, int],
        *,
        row_minimizes: bool = False,
        temperature: object = None,
    ) -> Problem:
        """A game whose matrix is never stored.

        Its dtype and device are those of the functions' parameters if they are modules, else of the anchor or
        the start, else float64 on the CPU.

        Args:
            row_payoffs: y ↦ Ay for several vectors, `(k, m) -> (k, n)`.
            column_payoffs: x ↦ Aᵀx, `(k, n) -> (k, m)`.
            shape: (n, m).
            row_minimizes: Swap the players' aims.
            temperature: As for a stored matrix.
        """
        return MatrixFreeGame(row_payoffs, column_payoffs, shape, row_minimizes, temperature)

    def _shape(self) -> torch.Size:
        return self.payoffs.shape

    def _products(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if self.payoffs.is_sparse:
            rows = self.payoffs @ y.reshape(-1, y.shape[-1]).T
            columns = self.payoffs.t() @ x.reshape(-1, x.shape[-1]).T
            return rows.T.reshape(x.shape), columns.T.reshape(y.shape)
        return (self.payoffs @ y.unsqueeze(-1)).squeeze(-1), (x.unsqueeze(-2) @ self.payoffs).squeeze(-2)

    def _payoffs(self, task: MatrixTask, z: Tensor) -> Payoffs | None:
        return (
            StoredPayoffs(self.payoffs, task.sign, task.batch_shape) if self.payoffs.requires_grad else None
        )

    def _traced_operator(self, task: MatrixTask) -> Callable[[Tensor], Tensor] | None:
        if self.payoffs.is_sparse:
            return None
        return lambda z: self(task.unflatten(z).to(self.payoffs.dtype)).reshape(z.shape)

    def _checksum(self) -> int:
        return int(checksum(self.payoffs))

    def _model(self, points: Sequence[Tensor]) -> Tensor:
        return solving_model([self.payoffs]).to(self.payoffs.device)

    def _table(self, batch: torch.Size, sign: int, like: Tensor) -> Table:
        payoffs = self.payoffs.detach()
        payoffs = payoffs.coalesce() if payoffs.is_sparse else payoffs
        check_payoffs(payoffs)
        n, m = payoffs.shape[-2:]
        if n * m <= SMALL:
            return CopiedTable.of(payoffs.to_dense().expand(*batch, n, m).reshape(-1, n, m), sign, like.dtype)
        if payoffs.is_sparse:
            return SparseTable.of(payoffs, sign, like.dtype, batch.numel())
        if payoffs.numel() > n * m:
            payoffs = payoffs.expand(*batch, n, m)
        return BorrowedTable.of(payoffs.reshape(-1, n, m), sign, like.dtype, batch.numel())


class MatrixFreeGame(_ZeroSumGame):
    """What `MatrixGame.from_products` returns."""

    def __init__(
        self,
        row_payoffs: Product,
        column_payoffs: Product,
        shape: tuple[int, int],
        row_minimizes: bool,
        temperature: object,
    ) -> None:
        super().__init__(row_minimizes, temperature)
        if not (callable(row_payoffs) and callable(column_payoffs)):
            raise TypeError("row_payoffs and column_payoffs must be functions or modules.")
        sizes = shape if isinstance(shape, tuple | list) else ()
        if len(sizes) != 2 or not all(isinstance(size, Integral) and size > 0 for size in sizes):
            raise ValueError(f"shape must be two positive integers, not {shape!r}.")
        self.row_payoffs, self.column_payoffs = row_payoffs, column_payoffs
        self._sizes = int(shape[0]), int(shape[1])

    def _shape(self) -> torch.Size:
        return torch.Size(self._sizes)

    def _products(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.row_payoffs(y.reshape(-1, y.shape[-1]))
        return rows.reshape(x.shape), self.column_payoffs(x.reshape(-1, x.shape[-1])).reshape(y.shape)

    def _table(self, batch: torch.Size, sign: int, like: Tensor) -> Table:
        products = self.row_payoffs, self.column_payoffs
        return ProductTable.of(products, sign, self._sizes, like, batch.numel())
