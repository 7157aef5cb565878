"""Step lengths below 1/L, from a given constant or by backtracking."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpp._problems.task import Task, Triple
from torchpp._status import Status
from torchpp.methods._base import Goal
from torchpp.methods._paper.outer import InnerStatus, Outer, OuterState, Trial
from torchpp.methods._settings import freeze_numbers, number

_GROWTH, _CUT = 1.1, 0.7
"""The largest factors on λ after a trial that passes and one that fails. A failure wastes calls of F."""
_DEEPEST_CUT, _CUT_IF_NOT_FINITE = 0.1, 0.25
_AIM = 0.9
"""The share of the allowed error that the next trial should have."""
_MAX_REJECTIONS = 60
"""In a row. They shorten λ by more than 10⁹, which only a jump in F explains."""


class StepSize(NamedTuple):
    """The step length for the next trial."""

    step: Tensor
    longest: Tensor
    last: Tensor
    rejections: Tensor
    """How many trials in a row have failed."""
    finite: Tensor
    too_long: Tensor
    """Whether a trial has ever shown the step to be longer than σ/L."""

    @classmethod
    def begin(cls, task: Task, sigma: float, lipschitz: float | None) -> Self:
        step = task.short_step()
        if lipschitz is None:
            longest = step / torch.finfo(step.dtype).eps ** 0.5
        else:
            step = longest = torch.full_like(step, float(sigma / lipschitz))
        no = torch.zeros_like(step, dtype=torch.bool)
        return cls(step, longest, step, torch.zeros_like(step), ~no, no)

    def test(
        self,
        triple: Triple,
        centre: Tensor,
        force: Tensor,
        sigma: float,
        *,
        exact: bool = True,
        given: bool = False,
    ) -> tuple[Trial, Self]:
        """Accept a trial if ‖λv + y − w‖² + 2λε ≤ σ²‖y − w‖², and choose the next λ.

        Every λ ≤ σ/L passes, and the relative-error test follows. `force` is F near y: it sizes the rounding.
        `exact` says that ε is 0, and `given` that the longest step comes from the user's constant.
        """
        step, limits, move = self.step, torch.finfo(centre.dtype), triple.y - centre
        vectors = torch.stack([move.addcmul(step, triple.v), move, centre, step * force], -2)
        error, moved, *sizes = torch.linalg.vector_norm(vectors, dim=-1).split(1, -1)
        if not exact:
            error = error.square().addcmul_(step, triple.epsilon, value=2).sqrt_()
        sigma *= 1 + 64 * limits.eps
        allowed = moved.add(torch.hypot(*sizes), alpha=16 * limits.eps / sigma).clamp_(min=limits.tiny)
        # The ratio grows as λ where F is affine, so λ·aim/ratio is the length to try next.
        aim = _AIM * sigma
        ratio = (error / allowed).nan_to_num_(aim / _CUT_IF_NOT_FINITE, aim / _CUT_IF_NOT_FINITE)
        accepted, finite = ratio <= sigma, error < torch.inf
        ratio = ratio.where(accepted, ratio.clamp(min=aim / _CUT)).clamp_(aim / _GROWTH, aim / _DEEPEST_CUT)
        shortest = self.longest * limits.eps**3
        following = shortest.addcdiv_(step, ratio, value=aim).minimum(self.longest)
        too_long = self.too_long
        if given:
            # Near the origin F can carry more rounding than is allowed, which is no fault of the constant.
            too_long = too_long | (finite & ~accepted & (error > sigma * moved + 64 * limits.eps))
            following = step.where(accepted & (step == self.longest) & ~too_long, following)
        rejections = (self.rejections + 1).masked_fill_(accepted, 0)
        step_size = self._replace(
            step=following, last=step, rejections=rejections, finite=finite, too_long=too_long
        )
        return Trial(triple, centre, step, accepted), step_size

    def status(self, lipschitz: float | None = None) -> InnerStatus:
        collapsed = (self.rejections >= _MAX_REJECTIONS) | (
            self.step <= self.longest * torch.finfo(self.step.dtype).eps ** 2
        )
        cause = torch.where(self.finite, Status.DISCONTINUOUS, Status.NOT_FINITE)
        notice = None
        if lipschitz is not None and self.too_long.any():
            notice = f"lipschitz={lipschitz:g} is too small for this operator; the steps were shortened."
        return InnerStatus(cause.where(collapsed, Status.RUNNING), self.last, notice)


@dataclass(frozen=True, kw_only=True)
class ShortSteps(Outer[StepSize]):
    """Algorithm 1 around one explicit step of length λ = σ/L."""

    sigma: float = 0.9
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_step_settings(self.sigma, self.lipschitz)
        freeze_numbers(self, "sigma", "lipschitz")

    @abstractmethod
    def _triple(self, task: Task, centre: Tensor, step: Tensor, last: Triple) -> tuple[Triple, Tensor]:
        """The trial's triple, and F(y). `last` is that of the trial before."""

    def _prepare(self, task: Task, goal: Goal) -> Task:
        return task_for_constant(task, self.lipschitz)

    def _init_inner(self, task: Task) -> StepSize:
        return StepSize.begin(task, self.sigma, self.lipschitz)

    def _try(self, task: Task, centre: Tensor, state: OuterState[StepSize]) -> tuple[Trial, StepSize]:
        triple, force = self._triple(task, centre, state.inner.step, state.trial.triple)
        return state.inner.test(
            triple, centre, force, self.sigma, exact=self._exact_triples, given=self.lipschitz is not None
        )

    def _inner_status(self, task: Task, inner: StepSize) -> InnerStatus:
        return inner.status(self.lipschitz)


def check_step_settings(sigma: float, lipschitz: float | None) -> None:
    number(sigma, "sigma", positive=True, below=1)
    if lipschitz is not None:
        number(lipschitz, "lipschitz", positive=True)


def task_for_constant(task: Task, lipschitz: float | None) -> Task:
    """A given constant describes the user's own F; without one, an easier F serves."""
    return task.recentred() if lipschitz is None else task
