"""The linearised equations of a tree's logit equilibrium, as a sparse system.

With w = dz/√z and behaviour b, p = √z·du is Gw, where G takes √b times the parent's entry from each action's.
Plans keep √b·p at a sum of 0 in each information set, which is Cw = 0. So the system is

    (GᵀG + √z·F·√z/t)·w + Cᵀλ = Gᵀ(√z·r),  Cw = 0,

whose entries are all at most 1, but for the payoffs.
"""

import torch
from torch import Tensor

from torchpp._batch import length
from torchpp._linalg.kkt import KKT, SmallKKT, Solve
from torchpp._linalg.matrices import SparseMatrix
from torchpp._linalg.sparse_kkt import SparseKKT, TooLargeError
from torchpp._problems.logit_system import LinearisedLogits
from torchpp._problems.trees.task import TreeTask
from torchpp._problems.trees.treeplex import gather

_MOST_ENTRIES = 2**22
"""Sequences and payoff entries, of the whole batch. Beyond this the factors may grow too large."""
_ROW_DIAGONAL = 1e-12
"""Lets the rows be eliminated in any order. One refinement makes up for it and its rounding."""
_WEAK = 10
"""Below this norm of the payoffs' block, a few products cost less than a sparse factorisation."""


class TreeFactoriser:
    """The places of the system's entries, and their analysis, which serve a whole solve."""

    def __init__(self, game: TreeTask) -> None:
        plans, payoffs = game.plans, game.payoffs
        self._plans = plans
        self._earlier: KKT | None = None
        d, sets = plans.size, plans.groups.sets
        own, above = torch.arange(d, device=plans.above.device), plans.above
        rows, columns = payoffs.rows, payoffs.shape[0] + payoffs.columns
        self._pairs, self._payoffs = (rows, columns), payoffs.values
        self._cells = torch.cat([own, own, above, rows, columns]), torch.cat([own, above, own, columns, rows])
        (inner,) = (plans.parents >= 0).nonzero(as_tuple=True)
        self._flows = torch.cat([plans.groups.owner, inner]), torch.cat([own, plans.parents[inner]])
        self._diagonal = 1 + plans.parents[inner].bincount(minlength=d).to(payoffs.values)
        self._has_parent, self._inner_sets, self._sets = own != above, len(inner), sets
        entries = len(game.anchor) * (4 * d + len(rows))
        # The factors need float64, which MPS lacks.
        self._fits = entries <= _MOST_ENTRIES and payoffs.values.dtype == torch.float64

    def factor(self, root: Tensor, shares: Tensor, t: Tensor) -> "_TreeFactors | None":
        """From √z and √b. None if conjugate gradients are the better way."""
        if not self._fits:
            return None
        (batch, d), links = root.shape, -shares * self._has_parent
        coupling = gather(root, self._pairs[0]) * gather(root, self._pairs[1]) * self._payoffs / t
        is_small = SmallKKT.suits(batch, d + self._sets)
        if not is_small and length(coupling).amax() < _WEAK:
            return None
        entries = torch.cat([self._diagonal.expand(batch, -1), links, links, -coupling, coupling], -1)
        flows = torch.nn.functional.pad(shares, (0, self._inner_sets), value=-1.0)
        J, C = SparseMatrix(*self._cells, entries, (d, d)), SparseMatrix(*self._flows, flows, (self._sets, d))
        diagonal = root.new_zeros(batch, d + self._sets)
        if is_small:
            kkt: KKT = SmallKKT.of(J.dense(), C.dense())
        else:
            self._earlier = kkt = SparseKKT(J, C, batch, self._earlier)
            diagonal[:, d:] = _ROW_DIAGONAL
        try:
            return _TreeFactors(kkt, kkt.factor(diagonal, diagonal + 1), links, self._plans.above, self._sets)
        except TooLargeError:
            self._fits = False
            return None


class _TreeFactors:
    def __init__(self, kkt: KKT, solve: Solve, links: Tensor, above: Tensor, sets: int) -> None:
        self._kkt, self._solve, self._links, self._above, self._sets = kkt, solve, links, above, sets

    def solve(self, right: Tensor) -> Tensor:
        """p, from √z·r."""
        pulled = torch.nn.functional.pad(
            right.index_add(1, self._above, self._links * right), (0, self._sets)
        )
        w = self._solve(pulled)
        if not self._kkt.pivots:
            w = w + self._solve(pulled - self._kkt.times(w))
        w = w[:, : right.shape[-1]]
        return w.addcmul(self._links, gather(w, self._above))


class TreeLogitSystem(LinearisedLogits):
    def __init__(
        self, game: TreeTask, factoriser: TreeFactoriser, z: Tensor, behaviour: Tensor, t: Tensor
    ) -> None:
        super().__init__(game, z, t)
        self._plans, self._behaviour = game.plans, behaviour
        self._factors = factoriser.factor(self._root, behaviour.sqrt(), t)

    def level(self, losses: Tensor) -> Tensor:
        return self._plans.advantages(self._behaviour, losses)

    def _complete(self, change: Tensor) -> Tensor:
        plans, behaviour = self._plans, self._behaviour
        return plans.pass_down(behaviour, change.addcmul(behaviour, plans.totals(change), value=-1))

    def _solve_scaled(self, r: Tensor, goal: float) -> Tensor:
        if self._factors is None:
            return super()._solve_scaled(r, goal)
        return self._factors.solve(self._root * r)
