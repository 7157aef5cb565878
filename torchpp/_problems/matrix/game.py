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
from torchpp._problems.logit_backward import LogitPullback
from torchpp._problems.matrix.backward import NashPullback
from torchpp._problems.matrix.smooth import SmoothTask, normalise_weights
from torchpp._problems.matrix.tables.base import SMALL, Table
from torchpp._problems.matrix.tables.dense import BorrowedTable, CopiedTable
from torchpp._problems.matrix.tables.products import Product, ProductTable
from torchpp._problems.matrix.tables.sparse import SparseTable
from torchpp._problems.matrix.task import MatrixTask
from torchpp._problems.payoffs import check_payoffs, read_payoffs
from torchpp._problems.regularised import REFERENCE_TENSORS, RegularisedGame, flat_weights
from torchpp._problems.task import Problem, Task
from torchpp._problems.zero_sum_backward import Payoffs, ProductPayoffs, StoredPayoffs


class _ZeroSumGame(RegularisedGame):
    _may_grow = True

    def __init__(self, row_minimizes: bool, temperature: object = None) -> None:
        super().__init__(temperature)
        if not isinstance(row_minimizes, bool):
            raise TypeError(f"row_minimizes must be True or False, not {row_minimizes!r}.")
        self.row_minimizes = row_minimizes

    @abstractmethod
    def _shape(self) -> torch.Size: ...

    @abstractmethod
    def _products(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Ay and Aᵀx, for autograd."""

    @abstractmethod
    def _table(self, batch: torch.Size, sign: int, like: Tensor) -> Table: ...

    def _model(self, points: Sequence[Tensor]) -> Tensor:
        """An empty tensor with the dtype and device to solve in."""
        held = (*self.named_parameters(), *self.named_buffers())
        return solving_model([*(tensor for name, tensor in held if name not in REFERENCE_TENSORS), *points])

    def _strategy_sizes(self) -> Sequence[int]:
        return self._shape()[-2:]

    def forward(self, point: Tensor) -> Tensor:
        """The game's operator F: each player's gradient of their own loss, at the joined strategies."""
        rows, columns = self._products(*point.split(list(self._shape()[-2:]), -1))
        return torch.cat([rows, -columns] if self.row_minimizes else [-rows, columns], -1)

    def extra_repr(self) -> str:
        return f"shape={tuple(self._shape())}, row_minimizes={self.row_minimizes}{self._regulariser_repr()}"

    def _task(self, anchor: object, start: object) -> Task:
        *games, n, m = self._shape()
        x0 = read_point(anchor, "anchor", [(n,), (m,)])
        first = read_point(_pad_strategies(start, n, m), "start", [(n,), (m,)])
        like = self._model([point for point in (x0, first) if point is not None])
        if x0 is None:
            x0 = torch.cat([like.new_full((n,), 1 / n), like.new_full((m,), 1 / m)])
        wide = widen(like)
        t, weights = self._checked_temperature(anchor, wide), self._log_weights(wide)
        batch = broadcast_batches(
            payoffs=games, temperature=() if t is None else t.shape, reference=weights, anchor=x0, start=first
        )
        sign = -1 if self.row_minimizes else 1
        game = self._table(batch, sign, like), sign
        if t is None:
            return MatrixTask(*game, **bind(x0, first, batch, like))
        t, logs = t.expand(batch).reshape(-1, 1), normalise_weights(flat_weights(weights, batch), n)
        return SmoothTask(*game, temperature=t, log_reference=logs, **bind(x0, first, batch, like))

    def _payoffs(self, task: MatrixTask, z: Tensor) -> Payoffs | None:
        """What gets the gradient of the payoffs; None if they require none."""
        task.calls.count += 1
        force = self(z.clone())
        return ProductPayoffs(self, force, self._shape().numel()) if force.requires_grad else None

    def _pullback(self, task: Any, answer: Solved, anchor: object) -> Pullback | None:
        x0 = anchor_with_graph(anchor, [(size,) for size in self._shape()[-2:]], task)
        payoffs = self._payoffs(task, answer.point)
        if payoffs is None and x0 is None and not self._regulariser_requires_grad():
            return None
        z = widen(answer.point)
        if self.temperature is None:
            return NashPullback(task, z, payoffs, x0, answer.select)
        t, weights = self._regulariser_with_graph(task.temperature, task.batch_shape)
        logs = normalise_weights(weights, task.table.shape[0])
        return LogitPullback(task, z, payoffs, x0, t, logs, self._traced_operator(task))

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
        reference: With a temperature, policies (p, q) of shapes `(..., n)` and `(..., m)`. Each player pays t
            times their KL divergence from theirs, so x = softmax(log p + Ay/t). Only proportions count, a
            zero forbids the action, and None is uniform. One tensor is the two joined, or if n = m is both.
        log_reference: The same as logarithms, for probabilities that would underflow.

    Example:
        ```python
        import torchpp

        game = torchpp.MatrixGame([[0, 0.1], [-0.1, 0]], temperature=1, reference=[0.01, 0.99])
        x, y = torchpp.solve(game).strategies
        print(x.round(decimals=3).tolist())  # [0.011, 0.989]
        ```
    """

    __module__ = "torchpp"

    payoffs: Tensor
    labels: tuple[tuple[str, ...] | None, tuple[str, ...] | None] = (None, None)
    """The names of the rows and of the columns, where `torchpp.load` found some."""
    notes: tuple[str, ...] = ()
    """What `torchpp.load` has to say about how it read the file."""
    outcomes: dict[str, Tensor] | None = None
    """From match records, for each pair that met: "first", "second", "wins", "ties" and "losses"."""

    def __init__(
        self,
        payoffs: object,
        row_minimizes: bool = False,
        *,
        temperature: object = None,
        reference: object = None,
        log_reference: object = None,
    ) -> None:
        super().__init__(row_minimizes, temperature)
        self._hold("payoffs", read_payoffs(payoffs))
        self._take_reference(reference, log_reference)

    @staticmethod
    def from_products(
        row_payoffs: Product,
        column_payoffs: Product,
        shape: tuple[int, int],
        *,
        row_minimizes: bool = False,
        temperature: object = None,
        reference: object = None,
        log_reference: object = None,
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
            reference: Likewise.
            log_reference: Likewise.
        """
        game = MatrixFreeGame(row_payoffs, column_payoffs, shape, row_minimizes, temperature)
        game._take_reference(reference, log_reference)
        return game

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
