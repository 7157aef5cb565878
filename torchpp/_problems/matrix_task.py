"""The operator and the certificates of a matrix game."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpp._batch import dot, norm, take, times, widen, widest_dtype
from torchpp._problems.task import CallCounter, Certificate, Claim, Task, Triple
from torchpp.sets._simplex import project_on_simplex


class Table(NamedTuple):
    """The maximiser's payoffs less a constant, in the widest dtype.

    Subtracting a constant changes no equilibrium and no gap, and keeps a large offset from drowning the
    differences that matter.
    """

    payoffs: Tensor
    offset: Tensor
    spread: Tensor
    """The payoff range."""
    unit: Tensor
    """The size of the payoffs that matter: a hopeless action, however bad, does not change it."""

    @classmethod
    def centre(cls, payoffs: Tensor, negate: bool) -> Self:
        payoffs = payoffs.to(widest_dtype(payoffs.device), copy=True, memory_format=torch.contiguous_format)
        if negate:
            payoffs.neg_()
        worst_of_rows, best_of_columns = payoffs.amin(-1), payoffs.amax(-2)
        maximin, minimax = worst_of_rows.amax(-1, keepdim=True), best_of_columns.amin(-1, keepdim=True)
        spread = best_of_columns.amax(-1, keepdim=True) - worst_of_rows.amin(-1, keepdim=True)
        if not spread.is_meta and spread.amax() > torch.finfo(spread.dtype).max ** 0.9:
            raise ValueError("The payoffs' range is too close to overflow. Divide them by a large number.")
        # Without a pure equilibrium the least risk is minimax − maximin, the gap of the best pure pair.
        risks = torch.cat([minimax - worst_of_rows, best_of_columns - maximin], -1)
        unit = risks.where(risks > 0, spread).amin(-1, keepdim=True)
        offset = payoffs.mean((-2, -1)).unsqueeze(-1).nan_to_num().clamp(maximin, minimax)
        return cls(payoffs.sub_(offset.unsqueeze(-1)), offset, spread, unit)


@dataclass(frozen=True)
class MatrixTask(Task):
    table: Table
    sign: int
    anchor: Tensor
    start: Tensor | None
    batch_shape: torch.Size
    calls: CallCounter = field(default_factory=CallCounter)
    centred: bool = False

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        n = self.table.payoffs.shape[-2]
        return z[..., :n], z[..., n:]

    def strategies(self, point: Tensor) -> tuple[Tensor, ...]:
        return self.split(point)

    def subset(self, index: Tensor) -> Self:
        start = None if self.start is None else self.start[index]
        return replace(self, table=take(self.table, index), anchor=self.anchor[index], start=start)

    def recentred(self) -> Self:
        return replace(self, centred=True)

    @cached_property
    def _operator_payoffs(self) -> Tensor:
        payoffs = self.table.payoffs
        return (payoffs if self.centred else payoffs + self.table.offset.unsqueeze(-1)).to(self.anchor.dtype)

    def _apply(self, payoffs: Tensor, z: Tensor) -> Tensor:
        self.calls.count += 1
        x, y = self.split(z)
        return torch.cat([-times(payoffs, y), times(payoffs.mT, x)], -1)

    def operator(self, z: Tensor) -> Tensor:
        return self._apply(self._operator_payoffs, z)

    def losses(self, z: Tensor) -> Tensor:
        """F on the centred table, in the widest dtype: what each action costs its player."""
        return self._apply(self.table.payoffs, z)

    def project(self, z: Tensor) -> Tensor:
        x, y = self.split(z)
        if x.shape == y.shape:
            return project_on_simplex(z.unflatten(-1, (2, -1))).flatten(-2)
        return torch.cat([project_on_simplex(x), project_on_simplex(y)], -1)

    def resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        return self.project(z)

    def project_to_domain(self, z: Tensor) -> Tensor:
        return z

    def short_step(self) -> Tensor:
        spread = self.table.spread
        return (1 / spread.where(spread > 0, 1.0)).to(self.anchor.dtype)

    def totals(self, z: Tensor) -> Tensor:
        """Each entry replaced by the sum over its player."""
        return torch.cat([part.sum(-1, keepdim=True).expand_as(part) for part in self.split(z)], -1)

    def regrets(self, losses: Tensor) -> Tensor:
        """How much more each action costs than its player's best."""
        return torch.cat([part - part.amin(-1, keepdim=True) for part in self.split(losses)], -1)

    def scale_at(self, z: Tensor, losses: Tensor) -> Tensor:
        """The size of the two sums that make the duality gap at z, kept between the unit and the range."""
        payoffs = self.table.payoffs
        x, y = self.split(z)
        row, column = (part.argmin(-1)[:, None, None] for part in self.split(losses))
        size = dot(payoffs.take_along_dim(row, -2).squeeze(-2).abs(), y)
        size = size + dot(payoffs.take_along_dim(column, -1).squeeze(-1).abs(), x)
        return size.clamp(self.table.unit, self.table.spread)

    def residual(self, z: Tensor, losses: Tensor) -> Tensor:
        """A v that lies in F + B at z exactly: how far the played actions are from being equally good."""
        level = losses - self.totals(losses * z)
        return level.where(z > 0, level.clamp(max=0))

    def claim_at(self, z: Tensor) -> Claim:
        z = widen(z)
        # Projecting a strategy that is right but for rounding would spread dust over its unplayed actions.
        total = self.totals(z)
        inside = (z >= 0) & ((total - 1).abs() <= 8 * torch.finfo(self.anchor.dtype).eps)
        y = torch.where(inside.all(-1, keepdim=True), z, self.project(z))
        return Claim(Triple.exact(y, self.residual(y, self.losses(y))))

    def certify(self, claim: Claim) -> Certificate:
        dtype = self.anchor.dtype
        # The certificate is for the point that the user gets, so round first.
        y = widen(claim.triple.y)
        y, v = (y / self.totals(y)).to(dtype), claim.triple.v.to(dtype)
        z = widen(y)
        losses = self.losses(z)
        gap = dot(z, self.regrets(losses))
        epsilon = dot(z, self.regrets(losses - v))
        scale = self.scale_at(z, losses)
        value = self.sign * (dot(self.split(z)[1], self.split(losses)[1]) + self.table.offset)
        witness = torch.zeros_like(z) if claim.witness is None else widen(claim.witness).clamp(min=0)
        return Certificate(
            Triple(y, v, epsilon.to(dtype)),
            error=gap,
            scale=scale,
            rounding=8 * torch.finfo(dtype).eps * scale,
            distance_bound=self.weigh(witness)[1],
            witness=witness,
            value=value,
            gap=gap,
        )

    def weigh(self, witness: Tensor) -> tuple[Tensor, Tensor]:
        """Bound the distance from the anchor to the equilibria by weak duality.

        The witness is t·ẑ for some t ≥ 0 and strategies ẑ. Every equilibrium z has ⟨F(ẑ), z⟩ ≤ 0, so the
        minimum of ‖z − x₀‖² + 2t⟨F(ẑ), z⟩ over all strategies z is at most d₀². Returns the minimiser and
        the bound.
        """
        totals = self.totals(witness)
        t = totals[:, :1].minimum(totals[:, -1:])
        opponent = witness / totals.clamp(min=torch.finfo(witness.dtype).tiny)
        losses = self.losses(opponent)
        anchor = widen(self.anchor)
        z = self.project(anchor - t * losses)
        rounding = torch.finfo(z.dtype).eps * self.scale_at(opponent, losses)
        penalty = 2 * t * (dot(losses, z) - rounding)
        return z, (norm(z - anchor).square() + penalty).nan_to_num(0.0, 0.0).clamp(min=0).sqrt()
