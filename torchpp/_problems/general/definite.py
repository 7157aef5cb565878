"""The short test of a point, for a linearised problem that is well conditioned.

It can only pass points. Where it does not, `LocalAnalysis` decides.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._batch import norm
from torchpp._problems.general.accuracy import ALWAYS_DENSE, error_limit
from torchpp._problems.general.free_system import FreeSystem
from torchpp.operators._jacobians import OperatorJacobian, random_signs
from torchpp.operators._tape import NotDifferentiableError, Tape

if TYPE_CHECKING:
    from torchpp._problems.general.task import InclusionTask

_LEAST_DRAWS, _MOST_DRAWS = 3, 8
_LEAST_TO_PROBE = 4096
"""With fewer numbers the full test costs little more."""
_LEFT = 0.01
"""A random force is solved for until this much is left, where any one direction has about 1 of it."""
_SOFT = 50
"""No direction may be this many times softer than F's typical slope."""


class ShortTest:
    def __init__(self, task: "InclusionTask", tape: Tape, v: Tensor, tol: Tensor, wanted: Tensor) -> None:
        self._task, self._tape, self._y, self._v = task, tape, tape.point, v
        self._tol, self._wanted = tol, wanted
        self._jacobian = OperatorJacobian(task, self._y, tape)
        self.shared = task.definite_jacobian(tape)
        self._modulus = task.own_modulus() if self.shared is None else self.shared.modulus
        self.is_conditioned = False
        """Whether `is_close` has found no element to have a soft direction."""

    @cached_property
    def _loose(self) -> Tensor | None:
        """0 where the force presses on a bound, which absorbs it, and else 1. None unless B is a box."""
        task, y = self._task, self._y
        if (inside := task.inside_bounds(y)) is None or task.B is None:
            return inside
        pressed = task.confine(task.B, y.addcmul(self._tape.value.sign(), y.abs().add_(1), value=-1))
        return (pressed - y).sign_().abs_().maximum(inside)

    def is_close(self) -> bool:
        """Whether every wanted point is within the limit of a solution, with what rounding may hide."""
        task, y = self._task, self._y
        if task.inset:
            return False
        if (modulus := self._modulus) is not None and self._is_within(modulus, self._rounding):
            slope = task.scale.slope if self.shared is None else self.shared.slope
            self.is_conditioned = bool((2 * _SOFT * modulus >= slope).all())
            return True
        if y.numel() < _LEAST_TO_PROBE or y.shape[-1] <= ALWAYS_DENSE or self._loose is None:
            return False
        try:
            return self._is_close_by_probe(self._loose * self._wanted)
        except NotDifferentiableError:
            return False

    @cached_property
    def _rounding(self) -> Tensor:
        return self._task.rounding(vector_norm(self._y, dim=-1, keepdim=True))

    def _is_within(self, modulus: Tensor, rounding: Tensor) -> bool:
        # Dividing first keeps the squares in range.
        distance = vector_norm(self._v / modulus, dim=-1, keepdim=True) + rounding / modulus
        return bool(((distance <= error_limit(self._tol, self._y.dtype)) | ~self._wanted).all())

    def _is_close_by_probe(self, free: Tensor) -> bool:
        """With half of the least slope that the solve for a random force meets, in place of a modulus."""
        task, y, slope = self._task, self._y, self._task.scale.slope
        system = FreeSystem(self._tape, None, task.splitting_step(), free)
        force, goal = random_signs(y, 8) * free, _LEFT
        declared = task.modulus()
        if on_users_word := declared is not None and self._is_within(declared, self._rounding):
            # Then it is enough to see how far v itself moves the point.
            force, goal = (self._v * free / norm(self._v * free)).nan_to_num_(0.0), 0.1
        if (gain := system.largest_gain(force, goal)) is None or not (gain * slope <= _SOFT).all():
            return False
        terms = self._jacobian.times(y * random_signs(y, 9)) * free
        rounding = self._rounding.maximum(4 * torch.finfo(y.dtype).eps * norm(terms))
        if not (self._jacobian.autograd and self._is_within((0.5 / gain).fmin(slope), rounding)):
            return False
        self.is_conditioned = not on_users_word
        return True

    def is_balanced(self) -> bool:
        """Whether every wanted entry of v is within the tolerance of its own row."""
        y, needed = self._y, self._v.abs().mul_(self._wanted / self._tol)
        # A row is at least as large as its diagonal entry, and that as the modulus.
        rows = self._modulus if self.shared is None else self.shared.matrix.diagonal()
        if rows is not None and (needed - rows).amax() <= 0:
            return True
        if self._loose is None or (free := self._task.inside_bounds(y)) is None:
            return False
        needed.mul_(self._loose)
        if self.shared is not None:
            return bool(needed.addmm_(free, self.shared.matrix.abs().T, alpha=-1).amax() <= 0)
        for draw in range(1, _MOST_DRAWS + 1):
            sizes = 1.5 * self._jacobian.times(free * random_signs(y, draw)).abs()
            rows = sizes if rows is None else sizes.maximum(rows)
            # Among many rows, some cancel in the first draws.
            if draw >= _LEAST_DRAWS and (needed - rows).amax() <= 0:
                return True
        return False
