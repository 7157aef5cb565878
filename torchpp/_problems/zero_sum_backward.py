"""What the backward passes of tables and trees share.

Each gradient is a sum of terms ⟨c, F(p)⟩ for fixed c and p, so that of the payoffs has rank at most four.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import widen
from torchpp._problems.backward import Pullback
from torchpp._problems.matrix.tables.base import SMALL


class Term(NamedTuple):
    weights: Tensor
    point: Tensor


class Payoffs(ABC):
    inputs: list[Tensor]

    def prepare(self, multipliers: Callable[[], Tensor]) -> None:  # noqa: B027
        """Learn during the solve where the second term will call F."""

    @abstractmethod
    def gradients(self, at_point: Term, at_multipliers: Term | None) -> list[Tensor | None]: ...


class StoredPayoffs(Payoffs):
    def __init__(self, payoffs: Tensor, sign: int, batch: torch.Size) -> None:
        self._shape, self._sign, self._batch, self._dtype = payoffs.shape, sign, batch, payoffs.dtype
        self._cells = None
        if payoffs.is_sparse:
            payoffs = payoffs.coalesce()
            self._cells, payoffs = payoffs.indices(), payoffs.values()
        self.inputs = [payoffs]

    def gradients(self, at_point: Term, at_multipliers: Term | None) -> list[Tensor | None]:
        n, m = self._shape[-2:]
        terms = [term for term in (at_point, at_multipliers) if term is not None]
        # ⟨c, F(p)⟩ = sign·(p_xᵀA c_y − c_xᵀA p_y).
        dtype = torch.promote_types(self._dtype, torch.float32)
        left = self._sign * torch.stack([x[:, :n] for c, p in terms for x in (p, -c)], 1).to(dtype)
        right = torch.stack([y[:, n:] for c, p in terms for y in (c, p)], 1).to(dtype)
        if self._shape.numel() > n * m:
            return [(left.mT @ right).reshape(*self._batch, n, m).sum_to_size(self._shape)]
        left, right = left.flatten(0, 1).T, right.flatten(0, 1).T
        if self._cells is None:
            return [(left @ right.T).reshape(self._shape)]
        strips = self._cells.split(max(1, SMALL // left.shape[-1]), -1)
        return [torch.cat([(left[rows] * right[columns]).sum(-1) for rows, columns in strips])]


class ProductPayoffs(Payoffs):
    """The user's functions may capture anything, so their graphs are recorded during the solve."""

    def __init__(self, operator: Callable[[Tensor], Tensor], force: Tensor, entries: int) -> None:
        self._operator, self.inputs, self._entries = operator, [force], entries

    def prepare(self, multipliers: Callable[[], Tensor]) -> None:
        if self._entries <= SMALL:
            with torch.no_grad():
                point = multipliers().to(self.inputs[0].dtype)
            self.inputs.append(self._operator(point))

    def gradients(self, at_point: Term, at_multipliers: Term | None) -> list[Tensor | None]:
        if at_multipliers is None:
            return [at_point.weights, None][: len(self.inputs)]
        if len(self.inputs) == 1:
            raise RuntimeError(
                f"This game has many equilibria, is given by products, and has over {SMALL:,} payoffs, so "
                'the selected strategies have no gradient. Give it a temperature, or pass select="any".'
            )
        return [at_point.weights, at_multipliers.weights]


class Parts(NamedTuple):
    at_point: Tensor
    """The c that goes with F at the solution."""
    anchor: Tensor
    at_multipliers: Term | None = None
    temperature: Tensor | None = None
    log_reference: Tensor | None = None


class ZeroSumPullback(Pullback):
    def __init__(
        self, z: Tensor, rows: int, sign: int, payoffs: Payoffs | None, anchor: Tensor | None
    ) -> None:
        self._z, self._rows, self._sign = z.clone(), rows, sign
        self._payoffs, self._has_anchor = payoffs, anchor is not None
        self.inputs = [*(payoffs.inputs if payoffs else []), *([] if anchor is None else [anchor])]

    @abstractmethod
    def _through_point(self, point: Tensor, value: Tensor) -> Parts:
        """All but the value's own dependence on the payoffs."""

    def __call__(self, point: Tensor, value: Tensor) -> Sequence[Tensor | None]:
        z, value = self._z, widen(value)
        parts = self._through_point(widen(point), value)
        gradients: list[Tensor | None] = []
        if self._payoffs is not None:
            # The value is sign·⟨(0, y), F(z)⟩.
            at_point = parts.at_point.clone()
            at_point[:, self._rows :] += self._sign * value * z[:, self._rows :]
            gradients += self._payoffs.gradients(Term(at_point, z), parts.at_multipliers)
        gradients += [*[parts.anchor] * self._has_anchor, parts.temperature, parts.log_reference]
        return gradients[: len(self.inputs)]


class TreePullback(ZeroSumPullback):
    first_order_only = "The value of a TreeGame", "For the others give it a temperature."

    def _through_point(self, point: Tensor, value: Tensor) -> Parts:
        if point.any():
            raise RuntimeError(
                "The strategies of a TreeGame cannot be differentiated; only its value can. "
                "Give it a temperature, or detach solution.point and solution.strategies."
            )
        return Parts(point, point)
