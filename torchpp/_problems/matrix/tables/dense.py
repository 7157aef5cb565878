"""Payoffs with every entry in memory."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, bmm

from torchpp._batch import take, times, widen, widest_dtype
from torchpp._problems.matrix.tables.base import SMALL, Extent, Table
from torchpp._problems.matrix.tables.strips import multiply

_STRIP = 2**17
"""Entries widened at a time: few enough to stay in the cache."""


class DenseTable(Table):
    @abstractmethod
    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The entries of A at the indices `(batch, r)` and `(batch, c)`, in the widest dtype."""

    @property
    def in_float32(self) -> "DenseTable":
        """The same table, with products that may be faster and as coarse as float32's."""
        return self

    def absolute_products(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """|A|y and |A|ᵀx."""
        n, m = self.shape
        rows, columns = (torch.arange(size, device=x.device).expand(len(x), -1) for size in (n, m))
        height = max(1, SMALL // (len(x) * m))
        across, down = [], torch.zeros_like(y)
        for strip, weights in zip(rows.split(height, -1), x.split(height, -1), strict=True):
            sizes = self.block(strip, columns).abs_()
            across.append(times(sizes, y))
            down += times(sizes.mT, weights)
        return torch.cat(across, -1), down


def _elements(index: Tensor) -> Tensor:
    return torch.arange(len(index), device=index.device)


def _both_products(matrix: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    # On a small game, the broadcasting in `times` would cost more than the product.
    return bmm(y.unsqueeze(-2), matrix.mT).squeeze(-2), bmm(x.unsqueeze(-2), matrix).squeeze(-2)


def _middle(payoffs: Tensor, sign: int = 1) -> Tensor:
    """The mean of sign·payoffs, kept between their maximin and minimax so that no mask draws it away."""
    guaranteed = payoffs.amin(-1 if sign > 0 else -2).amax(-1), payoffs.amax(-2 if sign > 0 else -1).amin(-1)
    return sign * widen(payoffs.mean((-2, -1)).nan_to_num().clamp(*guaranteed)).unsqueeze(-1)


def _pick(payoffs: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    if len(payoffs) == len(rows) and payoffs[0].numel() <= SMALL:
        # Two gathers are several times faster than one index, but hold whole rows between them.
        kept = payoffs.gather(-2, rows.unsqueeze(-1).expand(-1, -1, payoffs.shape[-1]))
        return kept.gather(-1, columns.unsqueeze(-2).expand(-1, rows.shape[-1], -1))
    elements = _elements(rows).clamp(max=len(payoffs) - 1)
    return payoffs[elements[:, None, None], rows.unsqueeze(-1), columns.unsqueeze(-2)]


@dataclass(frozen=True)
class CopiedTable(DenseTable):
    """A itself, in the widest dtype."""

    payoffs: Tensor
    extent: Extent
    dtype: torch.dtype
    """The solving dtype."""

    @classmethod
    def of(cls, payoffs: Tensor, sign: int, dtype: torch.dtype) -> Self:
        payoffs = payoffs.to(widest_dtype(payoffs.device), copy=True, memory_format=torch.contiguous_format)
        if sign < 0:
            payoffs.neg_()
        extent = Extent.of_dense(payoffs)
        return cls(payoffs.sub_(extent.offset.unsqueeze(-1)), extent, dtype)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.payoffs.shape[-2], self.payoffs.shape[-1]

    @cached_property
    def _narrow(self) -> Tensor:
        return self.payoffs.to(self.dtype)

    @cached_property
    def middle(self) -> Tensor:
        return _middle(self.payoffs)

    @cached_property
    def in_float32(self) -> DenseTable:
        return _Float32Table(self.payoffs, self.extent, self.dtype) if self.dtype == torch.float64 else self

    def row_payoffs(self, y: Tensor) -> Tensor:
        return multiply(y, self._narrow.mT)

    def column_payoffs(self, x: Tensor) -> Tensor:
        return multiply(x, self._narrow)

    def exact_products(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return _both_products(self.payoffs, x, y)

    def absolute_products(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return _both_products(self.payoffs.abs(), x, y)

    def entries(self) -> Tensor:
        return self.payoffs

    def subset(self, index: Tensor) -> Self:
        return replace(self, payoffs=self.payoffs[index], extent=take(self.extent, index))

    def lines(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        (size, n, m), payoffs = self.payoffs.shape, self.payoffs
        across = payoffs.gather(-2, row.view(size, 1, 1).expand(size, 1, m)).view(size, m)
        return across, payoffs.gather(-1, column.view(size, 1, 1).expand(size, n, 1)).view(size, n)

    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        return _pick(self.payoffs, rows, columns)


class _Float32Table(CopiedTable):
    """A product waits on memory, and this one reads half the bytes."""

    @cached_property
    def _unit(self) -> Tensor:
        unit = self.extent.unit.unsqueeze(-1)
        return unit.where(unit > 0, 1.0)

    @cached_property
    def _narrow(self) -> Tensor:
        narrow = torch.empty_like(self.payoffs, dtype=torch.float32)
        # An entry this far out gets no weight, and that zero must not meet an infinity.
        return torch.div(self.payoffs, self._unit, out=narrow).clamp_(-1e30, 1e30)

    def row_payoffs(self, y: Tensor) -> Tensor:
        return self._unit * super().row_payoffs(y.float())

    def column_payoffs(self, x: Tensor) -> Tensor:
        return self._unit * super().column_payoffs(x.float())


@dataclass(frozen=True)
class BorrowedTable(DenseTable):
    """The user's own tensor, too large to copy: `(batch, n, m)`, or `(1, n, m)` for all elements."""

    given: Tensor
    sign: int
    extent: Extent
    centred: Tensor | None
    """sign·A, stored only where the given tensor would not do for fast products."""
    shifted: bool = True

    @classmethod
    def of(
        cls, payoffs: Tensor, sign: int, dtype: torch.dtype, batch: int, extent: Extent | None = None
    ) -> Self:
        """`extent` is given where these are only some rows of the game."""
        extent = extent or Extent.of_dense(payoffs, sign)
        strided = not (payoffs.is_contiguous() or payoffs.mT.is_contiguous())
        cancels = not payoffs.is_meta and bool((extent.offset.abs() > 4 * extent.spread).any())
        centred = None
        if strided or cancels or payoffs.dtype != dtype:
            extent = extent._replace(offset=widen(extent.offset.to(dtype)))
            centred = payoffs.to(dtype, copy=True).sub_(sign * extent.offset.unsqueeze(-1).to(dtype))
        return cls(payoffs, sign, extent.expand(batch), centred, extent.has_offset())

    @property
    def shape(self) -> tuple[int, int]:
        return self.given.shape[-2], self.given.shape[-1]

    @cached_property
    def middle(self) -> Tensor:
        return _middle(self.given, self.sign) - self.extent.offset

    def _fast_product(self, vectors: Tensor, transpose: bool) -> Tensor:
        matrix = self.given if self.centred is None else self.centred
        product = multiply(vectors, matrix.mT if transpose else matrix)
        product = product if self.sign > 0 else product.neg_()
        return self._centre(product, vectors) if self.centred is None else product

    def row_payoffs(self, y: Tensor) -> Tensor:
        return self._fast_product(y, transpose=True)

    def column_payoffs(self, x: Tensor) -> Tensor:
        return self._fast_product(x, transpose=False)

    def exact_products(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        x, y = x.unsqueeze(-2), y.unsqueeze(-2)
        if self.given.dtype == x.dtype:
            return self.row_payoffs(y).squeeze(-2), self.column_payoffs(x).squeeze(-2)
        # Strips follow the order in memory.
        flipped = self.given.stride(-1) != 1
        matrix, left, right = (self.given.mT, y, x) if flipped else (self.given, x, y)
        height = max(1, _STRIP * (1 if matrix.is_cpu else 64) // matrix[:, 0].numel())
        buffer = x.new_empty(len(matrix), height, matrix.shape[-1])
        across, down = [], torch.zeros_like(right)
        for strip, weights in zip(matrix.split(height, -2), left.split(height, -1), strict=True):
            wide = buffer[:, : strip.shape[-2]].copy_(strip).squeeze(0)
            across.append(right @ wide.mT)
            down += weights @ wide
        rows, columns = (down, torch.cat(across, -1)) if flipped else (torch.cat(across, -1), down)
        return self._centre(self.sign * rows, y).squeeze(-2), self._centre(self.sign * columns, x).squeeze(-2)

    def _as_centred(self, entries: Tensor) -> Tensor:
        offset = self.extent.offset.reshape(-1, *[1] * (entries.ndim - 1))
        return torch.add(-offset, entries, alpha=self.sign)

    def entries(self) -> Tensor:
        return self._as_centred(self.given)

    def subset(self, index: Tensor) -> Self:
        table = super().subset(index)
        if len(self.given) == 1:
            return table
        return replace(table, given=self.given[index], centred=take(self.centred, index))

    def lines(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        elements = _elements(row).clamp(max=len(self.given) - 1)
        return self._as_centred(self.given[elements, row]), self._as_centred(self.given[elements, :, column])

    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self._as_centred(_pick(self.given, rows, columns))
