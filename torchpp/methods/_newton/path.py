"""The path of resolvents J_λ(x₀), whose limit is the nearest solution. Its parameter is τ = 1/λ."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpp._batch import norm
from torchpp._problems.inclusion_task import InclusionTask

_PATIENCE = 12


class Path(NamedTuple):
    pull: Tensor
    """τ. Zero for select="any", and once rounding would let a smaller τ hold the point no longer."""
    least_damping: Tensor
    """The last τ, after it has become zero: more freedom would let rounding move the point along a face."""
    steps: Tensor
    """How many steps this τ has taken."""
    accuracy: Tensor
    """The residual at which this τ is done."""
    unfinished: Tensor
    """Whether the point will soon be much closer to the nearest solution."""

    @classmethod
    def begin(cls, pull: Tensor) -> Self:
        zero = torch.zeros_like(pull)
        return cls(pull, zero, zero, zero, pull > 0)

    def follow(
        self, task: InclusionTask, y: Tensor, residual: Tensor, tol: Tensor, stuck: Tensor
    ) -> tuple[Self, Tensor]:
        """Lower τ where ‖v + τ(y − x₀)‖, the `residual`, is small enough. Also returns where it was."""
        scale, rounding = task.gauge.scale, task.rounding(norm(y))
        distance = norm(y - task.anchor)
        # Rounding δ in F moves J_λ(x₀) along a face by δ/τ.
        lowest = rounding * (torch.finfo(y.dtype).eps ** (-1 / 3) / 20)
        target = (0.05 * tol * scale).maximum(lowest)
        force = self.pull * distance
        steps = self.steps + 1
        last = force <= 1.5 * target

        def accuracy(force: Tensor) -> Tensor:
            # The point is within residual/τ of the path, so this brings it closer as τ falls.
            share = (
                torch.where(force <= 1.5 * target, 0.03, ACC).to(force) * (force / scale).clamp(max=1).sqrt()
            )
            return (share * force).maximum(rounding / 2)

        on_path = self.pull > 0
        done = on_path & ((residual <= accuracy(force)) | (stuck & (residual < 0.1 * force)))
        factor = torch.where(steps <= 2, F1, torch.where(steps <= 5, F2, 0.1)).to(force)
        lower = (self.pull * factor).maximum(target / distance).minimum(0.5 * self.pull)
        leave = done & (force <= 1.5 * lowest) & (force > 0.9 * tol * scale)
        pull = lower.where(done & ~(last & (force <= 0.9 * tol * scale) & (force <= 1.5 * lowest)), self.pull)
        pull = pull.masked_fill(leave, 0)
        path = self._replace(
            pull=pull,
            least_damping=self.pull.where(leave, self.least_damping),
            steps=steps.masked_fill(done, 0),
            accuracy=accuracy(pull * distance),
            unfinished=on_path & ~(done & last) & (steps < _PATIENCE),
        )
        return path, done


ACC, F1, F2 = 0.5, 1e-3, 1e-2
