"""The linear system of the backward pass by the cheap steps of the forward pass, where those are quick."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._batch import norm
from torchpp._problems.general.accuracy import ALWAYS_DENSE
from torchpp._problems.general.adjoint import Adjoint
from torchpp._problems.general.free_system import FreeSystem
from torchpp._problems.general.linearisation import LARGE_BATCH
from torchpp._problems.general.shared_jacobian import SharedJacobian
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
        self._is_regular, self._step = task.is_regular, task.splitting_step()
        pays = shared is not None or (shifted.numel() >= LARGE_BATCH and not self._dense)
        pays = pays and shifted.shape[-1] > ALWAYS_DENSE
        self._free = task.inside_bounds(shifted.detach()) if pays else None

    def is_singular(self) -> bool:
        return not self._is_regular() and super().is_singular()

    def _split(self, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self._free is not None:
            if (w := self._by_splitting(g, self._free)) is not None:
                return w, torch.zeros_like(g), torch.ones_like(self._cutoff, dtype=torch.bool)
            self._free = None
        return super()._split(g)

    def _by_splitting(self, g: Tensor, free: Tensor) -> Tensor | None:
        """None if the steps are slow, or their answer is in doubt."""
        size = norm(g)
        system = FreeSystem(self._force, self._shared, self._step, free)
        if (point := system.solve(g / size.clamp(min=torch.finfo(g.dtype).tiny), self._eps**0.65)) is None:
            return None
        w = (point.y / self._gamma).addcmul_(point.force, free - 1)
        # So long an answer would rest on a singular value that counts as zero.
        short = self._shared is not None or (vector_norm(w, dim=-1, keepdim=True) * self._cutoff <= 1).all()
        return w.mul_(size) if short else None
