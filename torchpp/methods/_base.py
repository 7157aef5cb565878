"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchpp._problems.task import Claim, Kind, Task, Triple

State = TypeVar("State")


class Goal(NamedTuple):
    nearest: bool
    tol: Tensor
    """The tolerance as a fraction of the problem's scale."""
    atol: float | None = None
    """The tolerance in the problem's units, if the user gave it so."""


class Progress(NamedTuple):
    """A method's account of itself at a check."""

    claim: Claim
    iterate: Tensor
    """x_{k+1}, or the current point of a long-step method."""
    previous: Tensor
    centre: Tensor
    step_length: Tensor
    accepted: Tensor
    """Whether the triple passes the relative-error test at `centre` and `step_length`."""
    status: Tensor
    """`Status.RUNNING`, or why the method cannot go on."""
    provisional: Tensor | None = None
    """Where a much better answer is a few steps away, so that the driver should wait for it."""
    cuts_hold: Tensor | None = None
    """False where the cuts made so far may have removed solutions."""
    notice: str | None = None
    """A warning for the user, and the explanation of `Status.INVALID_STEP`."""


class Remembering(ABC):
    """A part of a state that changes in place, as no tensor of a state may."""

    @abstractmethod
    def memory(self) -> Any:
        """A named tuple that later steps leave alone."""

    @abstractmethod
    def recalling(self, memory: Any) -> Self:
        """This part, as it was when it gave the memory."""


class Oracle:
    """The problem as `init` and `step` see it. Points are `(batch, d)`, and numbers `(batch, 1)`.

    It shares no tensor with the solver, so a method may work in place.
    """

    def __init__(self, task: Task, anchor: Tensor) -> None:
        self._task, self._anchor = task, anchor

    @property
    def anchor(self) -> Tensor:
        return self._anchor.clone()

    @property
    def step_size(self) -> Tensor:
        """A guess at 1/L, which may be too long."""
        return self._task.short_step().clone()

    def operator(self, z: Tensor) -> Tensor:
        """F(z), for a z that `resolvent` or `project` gave."""
        return self._task.operator(z.clone()).clone()

    def resolvent(self, z: Tensor, step: Tensor | float) -> Tensor:
        """(I + step·B)⁻¹z, which for a set is the projection."""
        return self._task.resolvent(z, torch.ones_like(self._anchor[:, :1]) * step)

    def project(self, z: Tensor) -> Tensor:
        """The nearest point at which F may be called."""
        return self._task.project_to_domain(z)


class Method(Generic[State]):
    """A method's settings. For your own, define `init` and `step`; docs/own-method.md has an example.

    The solver tests the points that `step` returns, so a method cannot claim convergence. A state is any nest
    of tuples, dicts, dataclasses, tensors and numbers.

    Attributes:
        selects_nearest: Whether the points tend to the solution nearest `problem.anchor`. If not, the method
            needs `select="any"`.

    Example:
        ```python
        import torch, torchpp


        class Descent(torchpp.methods.Method):
            def init(self, problem, start):
                return start

            def step(self, problem, z):
                z = z - 0.5 * problem.operator(z)
                return z, z  # The new state, and the point to test: both (batch, d).


        problem = torchpp.Inclusion(lambda z: z - 1)
        print(torchpp.solve(problem, torch.zeros(3), method=Descent(), select="any").point)
        ```
    """

    selects_nearest: ClassVar[bool] = False

    def init(self, problem: Oracle, start: Tensor) -> State:
        """The first state. `start` is `(batch, d)`, and F may be called there."""
        raise NotImplementedError(f"{type(self).__name__} has no public steps. Use torchpp.iterate.")

    def step(self, problem: Oracle, state: State) -> tuple[State, Tensor]:
        """The next state, and the point to test."""
        raise NotImplementedError(f"{type(self).__name__} has no public steps. Use torchpp.iterate.")

    # Our tuned methods override the private hooks instead. Their states are named tuples whose tensors have
    # the batch as their first dimension.

    _fits: ClassVar[tuple[Kind, ...]] = (Kind.INCLUSION, Kind.MATRIX, Kind.SMOOTH)
    """The kinds of problem that it solves. The hooks get no other kind's task."""
    _max_steps: ClassVar[int] = 100_000
    _max_block: ClassVar[int] = 100
    """The most steps in a block."""
    _max_quiet: ClassVar[int] = 1_000_000
    """The most blocks between two checks."""
    _self_contained: ClassVar[bool] = False
    """Whether it calls none of the user's code after `_prepare`, and so may run in inference mode."""
    _drops_finished: ClassVar[bool] = True
    """Whether elements that have ended may be taken out of its state."""
    _superlinear: ClassVar[bool] = False

    def _variant(self, task: Task) -> "Method[Any]":
        """What takes the steps, where one kind of problem has an implementation of its own."""
        return self

    def _prepare(self, task: Any, goal: Goal) -> Task:
        """Refuse a problem that the settings do not fit, or return the form of it to work on."""
        return task

    def _init(self, task: Any, goal: Goal) -> State:
        raise NotImplementedError

    def _resumes(self, state: object) -> bool:
        """Whether a stored state is of this algorithm. Release 0.1.0 stored nothing else to tell by."""
        return True

    def _retire(self, state: State, running: Tensor) -> State:
        """Take note of the elements that have ended, where the task cannot drop them."""
        return state

    def _plan(self, task: Any, state: State) -> State:
        """Work that needs a host sync and is wanted only if more steps follow. It precedes each block."""
        return state

    def _step(self, task: Any, state: State) -> State:
        """One step, with no host sync."""
        raise NotImplementedError

    def _quiet(self, task: Any, state: State, watched: bool) -> bool:
        """True if a check after this block would end no element, and no watcher is owed one."""
        return False

    def _path_end(self, state: State) -> Triple | None:
        """The last point on the path of resolvents, if the method may have gone on past its end."""
        return None

    def _review(self, task: Any, state: State) -> tuple[State, Progress]:
        """Report at a check. Decisions that need a host sync are made here."""
        raise NotImplementedError


def refuse_nearest(method: Method[Any], goal: Goal) -> None:
    if goal.nearest:
        raise ValueError(
            f'{type(method).__name__} does not find the nearest solution. Pass select="any", or use Tseng.'
        )
