"""The linear system of the backward pass by the cheap steps of the forward pass, where those are quick."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._batch import norm
from torchpp._problems.general.accuracy import ALWAYS_DENSE
from torchpp._problems.general.adjoint import Adjoint
from torchpp._problems.general.linearisation import LARGE_BATCH
from torchpp._problems.general.shared_jacobian import SharedJacobian
from torchpp._problems.general.splitting import Iteration, Pace
from torchpp._problems.general.task import InclusionTask
from torchpp.operators._tape import Tape


class CheapAdjoint(Adjoint):
    """For a box, Mᵀw = g is Jᵀx = g on the free coordinates, with x = γw there.

    `force` is the tape of F alone, and `shared` its Jacobian if that is definite and the same for all.
    """

    def __init__(
        self,
        tape: Tape,
        shifted: Tensor,
        cutoff: Tensor,
        calls: int,
        task: InclusionTask,
        force: Tape,
        shared: SharedJacobian | None,
        gamma: Tensor,
    ) -> None:
        super().__init__(tape, shifted, cutoff, calls)
        self._force, self._shared, self._gamma = force, shared, gamma
        self._regular = task.is_regular()
        pays = shared is not None or (shifted.numel() >= LARGE_BATCH and not self._dense)
        pays = pays and shifted.shape[-1] > ALWAYS_DENSE
        self._free = task.inside_bounds(shifted.detach()) if pays else None

    def is_singular(self) -> bool:
        return not self._regular and super().is_singular()

    def _split(self, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self._free is not None:
            if (w := self._by_splitting(g, self._free)) is not None:
                return w, torch.zeros_like(g), torch.ones_like(self._cutoff, dtype=torch.bool)
            self._free = None
        return super()._split(g)

    def _splitting(self, g: Tensor, free: Tensor) -> Iteration:
        def resolvent(u: Tensor) -> Tensor:
            return u * free

        if (shared := self._shared) is None:
            return Iteration(lambda x: self._force.transposed_times(x).sub_(g), resolvent, 2 * self._gamma)
        matrix, step = shared.matrix, 1 / shared.slope
        return Iteration(
            lambda x: g.addmm(x, matrix, beta=-1), resolvent, step, shared.inverse, shared.reflection
        )

    def _by_splitting(self, g: Tensor, free: Tensor) -> Tensor | None:
        """None if the steps are slow, or their answer is in doubt."""
        size = norm(g)
        splitting = self._splitting(g / size.clamp(min=torch.finfo(g.dtype).tiny), free)
        point, history = splitting.at(torch.zeros_like(g)), None
        goal = self._eps**0.65
        excess = vector_norm(point.v, dim=-1, keepdim=True) / goal
        pace = Pace.at(excess)
        while not pace.excess <= 0:
            if pace.is_hopeless:
                return None
            if history is None and splitting.needs_history(pace):
                history = splitting.history(g)
            rounds = pace.rounds(splitting.round_length)
            point, history = splitting.advance(point, rounds, history, (excess > 1).to(g.dtype))
            excess = vector_norm(point.v, dim=-1, keepdim=True) / goal
            pace = pace.after(rounds * splitting.round_length, Pace.at(excess).excess)
        w = (point.y / self._gamma).addcmul_(point.force, free - 1)
        # So long an answer would rest on a singular value that counts as zero.
        short = self._shared is not None or (vector_norm(w, dim=-1, keepdim=True) * self._cutoff <= 1).all()
        return w.mul_(size) if short else None
