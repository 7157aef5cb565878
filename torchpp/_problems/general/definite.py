"""The short test of a point, where a lower bound on F's Jacobian proves what would else be estimated."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._problems.general.accuracy import error_limit
from torchpp.operators._jacobians import OperatorJacobian, random_signs
from torchpp.operators._tape import Tape

if TYPE_CHECKING:
    from torchpp._problems.general.task import InclusionTask

_MOST_DRAWS = 8


def is_proven(task: "InclusionTask", tape: Tape, v: Tensor, tol: Tensor, wanted: Tensor) -> bool:
    """Whether every `wanted` point passes. If not, the full test decides."""
    shared = task.definite_jacobian(tape)
    modulus = task.own_modulus() if shared is None else shared.modulus
    if modulus is None or task.inset:
        return False
    y = tape.point
    reach = vector_norm(y, dim=-1, keepdim=True)
    # Dividing first keeps the squares in range.
    distance = vector_norm(v / modulus, dim=-1, keepdim=True) + task.rounding(reach) / modulus
    if not ((distance <= error_limit(tol, y.dtype)) | ~wanted).all():
        return False
    # A row is at least as large as its diagonal entry, and that as the modulus.
    rows, needed = modulus if shared is None else shared.matrix.diagonal(), v.abs().mul_(wanted / tol)
    if (needed - rows).amax() <= 0:
        return True
    if (free := task.inside_bounds(y)) is None:
        return False
    # A bound absorbs all of a force that presses on it.
    pressed = task.confine(task.B, y.addcmul(tape.value.sign(), y.abs().add_(1), value=-1))
    needed.mul_((pressed - y).sign_().abs_())
    jacobian = OperatorJacobian(task, y, tape)
    for draw in range(1, _MOST_DRAWS + 1):
        if (needed - rows).amax() <= 0:
            return True
        rows = torch.maximum(rows, 1.5 * jacobian.times(free * random_signs(y, draw)).abs())
    return bool((needed - rows).amax() <= 0)
