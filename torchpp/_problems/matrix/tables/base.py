"""What a matrix game needs of its payoffs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchpp._batch import take, widen

SMALL = 2**22
"""A game with at most this many entries is cheap to copy."""


class Extent(NamedTuple):
    """Summaries of the maximiser's payoffs, in the widest dtype, for each batch element."""

    offset: Tensor
    """A constant to subtract. That changes no equilibrium and no gap, and saves the digits that matter."""
    spread: Tensor
    """The payoff range."""
    unit: Tensor
    """The least that a pure action risks. Huge payoffs of both signs inflate it, but a mask does not."""
    dominated: Tensor
    """The actions whose best payoff is worse than what another action guarantees."""

    @classmethod
    def of(cls, rows: Sequence[Tensor], columns: Sequence[Tensor], sign: int = 1) -> Self:
        """Of sign·payoffs, from the least and the greatest entry of each row and column of the payoffs."""
        ends = (*rows, *columns) if sign > 0 else (-rows[1], -rows[0], -columns[1], -columns[0])
        least_of_rows, most_of_rows, least_of_columns, most_of_columns = map(widen, ends)
        maximin, minimax = least_of_rows.amax(-1, keepdim=True), most_of_columns.amin(-1, keepdim=True)
        spread = most_of_rows.amax(-1, keepdim=True) - least_of_rows.amin(-1, keepdim=True)
        if not spread.is_meta and spread.amax() > torch.finfo(spread.dtype).max ** 0.9:
            raise ValueError("The payoffs' range is too close to overflow. Divide them by a large number.")
        # Without a pure equilibrium the least risk is minimax − maximin, the gap of the best pure pair.
        risks = torch.cat([minimax - least_of_rows, most_of_columns - maximin], -1)
        return cls(
            # The value lies between these, so subtracting this rounds away no digit that the value has.
            offset=torch.zeros_like(spread).clamp(maximin, minimax),
            spread=spread,
            unit=risks.where(risks > 0, spread).amin(-1, keepdim=True),
            dominated=torch.cat([most_of_rows < maximin, least_of_columns > minimax], -1),
        )

    @classmethod
    def of_dense(cls, payoffs: Tensor, sign: int = 1) -> Self:
        """Of sign·payoffs, `(batch, n, m)`, with no copy."""
        return cls.of((payoffs.amin(-1), payoffs.amax(-1)), (payoffs.amin(-2), payoffs.amax(-2)), sign)

    def has_offset(self) -> bool:
        return self.offset.is_meta or bool(self.offset.any())

    def expand(self, batch: int) -> Self:
        return type(self)(*(field.expand(batch, -1) for field in self))


class Table(ABC):
    """The maximiser's payoffs less `extent.offset`, called A here, for each batch element."""

    extent: Extent
    shifted: bool = True
    """False if the offset is known to be 0, as it is for most games. That saves a product its correction."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    def precision(self) -> float:
        """The relative rounding error of `exact_products`."""
        return torch.finfo(self.extent.offset.dtype).eps

    @property
    def middle(self) -> Tensor:
        """A constant to subtract from A that makes its norm small, for methods whose steps depend on that."""
        return torch.zeros_like(self.extent.offset)

    @abstractmethod
    def row_payoffs(self, y: Tensor) -> Tensor:
        """Ay for several vectors `(batch, k, m)`, in the solving dtype."""

    @abstractmethod
    def column_payoffs(self, x: Tensor) -> Tensor:
        """Aᵀx, likewise."""

    @abstractmethod
    def exact_products(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Ay and Aᵀx for `(batch, n)` and `(batch, m)`, in the widest dtype."""

    @abstractmethod
    def entries(self) -> Tensor:
        """A as `(batch, n, m)`, in the widest dtype."""

    def subset(self, index: Tensor) -> Self:
        """This default is for one matrix that the batch shares."""
        return replace(cast(Any, self), extent=take(self.extent, index))

    def lines(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        """One row and one column for each element, by indices `(batch,)`."""
        x, y = (widen(one_hot(index, size)) for index, size in zip((row, column), self.shape, strict=True))
        return self.exact_products(x, y)[::-1]

    def _centre(self, product: Tensor, vectors: Tensor) -> Tensor:
        """Turn a product with the payoffs as given into one with A."""
        if not self.shifted:
            return product
        offset = self.extent.offset.to(product.dtype).reshape(-1, *[1] * (product.ndim - 1))
        return product.addcmul(offset, vectors.sum(-1, keepdim=True), value=-1)
