"""The equilibrium of greatest entropy: the limit of the logit equilibria as the temperature falls to 0."""

import torch
from torch import Tensor

from torchpp._batch import choose, dot
from torchpp._problems.max_entropy_task import MaxEntropyTask
from torchpp.methods._face import Face
from torchpp.methods._smooth.path import Path
from torchpp.methods._smooth.system import LogitSystem


def find_limit(task: MaxEntropyTask, path: Path) -> tuple[Tensor, Tensor, Tensor]:
    """The limit on the face that the path shows, its witness, and whether both pass."""
    t, near = path.temperature, path.logits.exp()
    # d log z / d log t tends to 0 for a played action, 1 for one that only binds, and ∞ for the rest.
    rate = LogitSystem(task, near, t).solve(-t * path.logits, 0.0)
    played, tight = (rate < 0.5) & (near > 1e-14), (rate < 2) & (near > 1e-20)
    z = near * played / task.totals(near * played)
    face = Face(task, played, tight, z, 1e-11 * path.size)
    z = z - face.move(task.losses(z))
    for _ in range(12 if face.has_freedom else 1):
        z = z - face.free(z.log().where(played, 0.0))
        z = z - face.move(task.losses(z))
    z = z.where(played, 0.0) / task.totals(z)

    # A multiple of the path's multipliers presses harder on the actions that are tight but unplayed.
    kept = near * tight / (t * task.totals(near * tight))
    slope = z.log().where(played, 0.0)
    first, second = ((w + face.multipliers(slope + task.losses(w))).clamp(min=0) for w in (kept, 4 * kept))
    shortfalls = task.shortfall(z, first), task.shortfall(z, second)
    losses, eps = task.losses(z), torch.finfo(z.dtype).eps
    gap, size = dot(z, task.regrets(losses)), task.scale_at(z, losses)
    holds = (z >= 0).all(-1, keepdim=True) & (gap <= (1e-3 * path.goal.tol).clamp(64 * eps, 1e-11) * size)
    holds &= torch.minimum(*shortfalls) <= 1e-11 + 64 * eps * size / t
    return z, choose(shortfalls[0] <= shortfalls[1], first, second), holds
