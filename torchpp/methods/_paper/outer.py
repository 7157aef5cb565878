"""The paper's Algorithm 1, around an inner solver that a subclass supplies."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpp._batch import choose, norm, widen
from torchpp._problems.task import Claim, Task, Triple
from torchpp._problems.zero_sum import ZeroSumTask
from torchpp.methods._base import Goal, Method, Progress
from torchpp.methods._paper.halfspaces import project_anchor
from torchpp.methods._settings import Schedule, freeze_numbers, value_at

Inner = TypeVar("Inner")


class Trial(NamedTuple):
    """An inner solver's triple for the proximal system at `centre` and `step_length`."""

    triple: Triple
    centre: Tensor
    step_length: Tensor
    accepted: Tensor

    @classmethod
    def blank(cls, task: Task) -> "Trial":
        unknown = torch.full_like(task.anchor, torch.nan)
        step = task.short_step()
        return cls(Triple.exact(unknown, unknown), task.anchor, step, torch.ones_like(step, dtype=torch.bool))

    def progress(self, claim: Claim, iterate: Tensor, previous: Tensor, inner: "InnerStatus") -> Progress:
        return Progress(
            claim._replace(step_length=inner.resolvent_step, trusted=inner.trusted),
            iterate,
            previous,
            self.centre,
            self.step_length,
            self.accepted,
            inner.status,
            cuts_hold=inner.cuts_hold,
            notice=inner.notice,
        )


class InnerStatus(NamedTuple):
    """An inner solver's part of a `Progress`."""

    status: Tensor
    resolvent_step: Tensor | None = None
    notice: str | None = None
    trusted: bool = True
    cuts_hold: Tensor | None = None


class OuterState(NamedTuple, Generic[Inner]):
    k: int
    origin: Tensor
    """x₀. It and the iterates are kept in the widest dtype, because rounding errors in W add up."""
    from_anchor: bool
    x: Tensor
    previous: Tensor
    witness: Tensor
    """The cuts' points, weighted as in x₀ − x. Only a zero-sum game has a use for it."""
    trial: Trial
    inner: Inner
    warm: Tensor | None = None
    """Where the first cut is still to be made, at a warm start."""


@dataclass(frozen=True, kw_only=True)
class Outer(Method[OuterState[Inner]]):
    alpha: Schedule = 0.0
    beta: Schedule = 0.0

    selects_nearest = True
    _exact_triples: ClassVar[bool] = False
    """Whether ε is always 0, which saves a step the arithmetic on it."""

    def __post_init__(self) -> None:
        value_at(self.alpha, 0, "alpha")
        if value_at(self.beta, 0, "beta") > 0 and not callable(self.beta):
            raise ValueError(
                f"A constant beta = {self.beta} is not square-summable, which convergence needs. "
                f"Pass a schedule such as beta=lambda k: {self.beta} / (k + 1)."
            )
        freeze_numbers(self, "alpha", "beta")

    @abstractmethod
    def _init_inner(self, task: Task) -> Inner: ...

    @abstractmethod
    def _try(self, task: Task, centre: Tensor, state: OuterState[Inner]) -> tuple[Trial, Inner]: ...

    @abstractmethod
    def _inner_status(self, task: Task, inner: Inner) -> InnerStatus: ...

    def _init(self, task: Task, goal: Goal) -> OuterState[Inner]:
        start = None if goal.nearest else task.start
        x0 = widen(task.anchor if start is None else start)
        blank, inner = Trial.blank(task), self._init_inner(task)
        warm = blank.accepted if goal.nearest and task.start is not None else None
        return OuterState(0, x0, start is None, x0, x0, torch.zeros_like(x0), blank, inner, warm)

    def _step(self, task: Task, state: OuterState[Inner]) -> OuterState[Inner]:
        k, x, x0 = state.k, state.x, state.origin
        alpha, beta = value_at(self.alpha, k, "alpha"), value_at(self.beta, k, "beta")
        w = x.lerp(state.previous, -alpha) if alpha else x
        w = w.lerp(x0, -beta) if beta else w
        centre, warm = w.to(task.anchor.dtype), state.warm
        if warm is not None and task.start is not None:
            # A cut made anywhere holds every solution, so a warm start supplies the first one.
            centre = task.start.where(warm, centre)
        trial, inner = self._try(task, centre, state)
        (y, v, epsilon), step, witness = trial.triple, trial.step_length, state.witness
        if warm is not None:
            epsilon = epsilon + _margin(task, trial).where(warm, 0.0)
        margin = None if self._exact_triples and warm is None else step * widen(epsilon)
        projection = project_anchor(x0, x, y, step * widen(v), margin, 8 * torch.finfo(y.dtype).eps)
        if isinstance(task, ZeroSumTask):
            of_cut, of_past = projection.weights()
            witness = choose(trial.accepted, (of_past * witness).addcmul_(of_cut * step, y), witness)
        return state._replace(
            k=k + 1,
            x=choose(trial.accepted, projection.point, x),
            previous=choose(trial.accepted, x, state.previous),
            witness=witness,
            trial=trial,
            inner=inner,
            warm=None if warm is None else warm & ~trial.accepted,
        )

    def _review(self, task: Task, state: OuterState[Inner]) -> tuple[OuterState[Inner], Progress]:
        if state.warm is not None and not state.warm.any():
            state = state._replace(warm=None)
        status = self._inner_status(task, state.inner)
        bound = norm(state.x - state.origin) if state.from_anchor else None
        claim = Claim(state.trial.triple, bound, state.witness)
        return state, state.trial.progress(claim, state.x, state.previous, status)


def _margin(task: Task, trial: Trial) -> Tensor:
    """How much rounding in v can shift ⟨z − y, v⟩ at the nearest solution z.

    At a start that is another solution v is all rounding, and its cut could remove the nearest one.
    """
    y = trial.triple.y
    rounding = torch.finfo(y.dtype).eps ** 0.75 * norm(y).clamp(min=1)
    return 2 * norm(y - task.anchor) * rounding / trial.step_length.minimum(task.short_step())
