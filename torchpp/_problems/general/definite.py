"""The short test of a point, where a lower bound on F's Jacobian proves what would else be estimated."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._batch import largest
from torchpp._problems.general.accuracy import error_limit
from torchpp.operators._jacobians import OperatorJacobian, random_signs
from torchpp.operators._tape import Tape

if TYPE_CHECKING:
    from torchpp._problems.general.task import InclusionTask

_MOST_DRAWS = 3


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
    rows, needed = modulus if shared is None else shared.matrix.diagonal(), v.abs() / tol
    jacobian, free = OperatorJacobian(task, y, tape), None
    for draw in range(_MOST_DRAWS + 1):
        if ((largest(needed - rows) <= 0) | ~wanted).all():
            return True
        if draw == _MOST_DRAWS or (free := task.inside_bounds(y) if free is None else free) is None:
            break
        rows = torch.maximum(rows, 1.5 * jacobian.times(free * random_signs(y, draw + 1)).abs())
    return False
