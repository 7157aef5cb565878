"""The paper's Algorithm 1 with the user's choice of step length and inner solver."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose
from torchpp._problems.task import Kind, Task, Triple
from torchpp._status import Status
from torchpp.methods._base import Goal, Method
from torchpp.methods._paper.nested import Nested
from torchpp.methods._paper.outer import InnerStatus, Outer, OuterState, Trial
from torchpp.methods._paper.relative_error import passes_relative_test, refute_inclusion
from torchpp.methods._paper.short_steps import StepSize
from torchpp.methods._settings import Schedule, freeze_numbers, number, value_at
from torchpp.sets._checks import check_output

_INNER_SIGMA = 0.9


class _Fault(IntEnum):
    NONE = 0
    NOT_FINITE = 1
    FALSE = 2
    INACCURATE = 3


class _Inner(NamedTuple):
    z: Tensor
    """The built-in inner solver's iterate."""
    step_size: StepSize
    fault: Tensor
    """What was first found wrong with the user's triples: a `_Fault`."""


@dataclass(frozen=True, kw_only=True)
class ProximalPoint(Outer[_Inner]):
    """The strongly convergent inertial inexact proximal-point method.

    With neither `resolvent` nor `inner`, forward-backward-forward steps solve each subproblem until the
    relative-error test passes; each of them counts as a step.

    Source: Alves, Navarro Caballero, Geremia and Marcavillaca, Algorithm 1.

    Args:
        alpha: As for `Tseng`.
        beta: As for `Tseng`.
        sigma: The relative error allowed, in [0, 1). By default 0.9, or 0 with `resolvent`.
        step_length: λ: a positive number, or a function of k that stays away from 0. By default it is about
            five of `Tseng`'s steps, and far longer around a method.
        resolvent: `resolvent(centre, step)` returns (I + step·(F + B))⁻¹ centre exactly. `centre` has shape
            `(..., d)` and `step` has shape `(..., 1)`.
        inner: A method for inclusions, such as `Newton()`, to solve each subproblem. Or a function
            `inner(centre, step)` that returns `(y, v, epsilon)` with v in the ε-enlargement of F + B at y.
            `epsilon` is a number or has the batch's shape. The triple must pass the relative-error test.

    Example:
        ```python
        import torch, torchpp

        problem = torchpp.Inclusion(lambda z: z - 1, torchpp.sets.Box(0, 2, shape=3))
        method = torchpp.methods.ProximalPoint(inner=torchpp.methods.Newton())
        print(torchpp.solve(problem, torch.zeros(3), method=method).point)
        ```
    """

    sigma: float | None = None
    step_length: Schedule | None = None
    resolvent: Callable[[Tensor, Tensor], Tensor] | None = None
    inner: Method[Any] | Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor | float]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, function in (("resolvent", self.resolvent), ("inner", self.inner)):
            if isinstance(function, type) and issubclass(function, Method):
                raise TypeError(f"{name} is a class. Pass inner={function.__name__}().")
            if not (
                function is None or callable(function) or (name == "inner" and isinstance(function, Method))
            ):
                raise TypeError(
                    f"{name} must be a function of (centre, step){' or a method' * (name == 'inner')}, "
                    f"not {type(function).__name__}."
                )
        if isinstance(self.inner, Method) and Kind.INCLUSION not in self.inner._fits:
            raise ValueError(
                f"{type(self.inner).__name__} cannot be the inner method, since a proximal subproblem is an "
                "inclusion even where the problem is a matrix game. Use Newton."
            )
        if self.resolvent is not None and self.inner is not None:
            raise ValueError("Pass resolvent or inner, not both.")
        if self.sigma is not None and number(self.sigma, "sigma", below=1) > 0 and self.resolvent is not None:
            raise ValueError(
                "An exact resolvent makes no error, so sigma must be 0. For an inexact one use inner."
            )
        if self.step_length is not None:
            value_at(self.step_length, 0, "step_length", positive=True)
        freeze_numbers(self, "sigma", "step_length")

    @property
    def _sigma(self) -> float:
        return 0.9 if self.sigma is None else self.sigma

    @property
    def _built_in(self) -> bool:
        return self.resolvent is None and self.inner is None

    def _variant(self, task: Task) -> Method[Any]:
        if not isinstance(self.inner, Method):
            return self
        return Nested(
            alpha=self.alpha,
            beta=self.beta,
            inner=self.inner,
            sigma=self._sigma,
            step_length=self.step_length,
        )

    def _prepare(self, task: Task, goal: Goal) -> Task:
        if self._built_in and self.sigma == 0 and task.has_operator():
            raise ValueError(
                "sigma=0 needs the exact resolvent of F + B. Pass resolvent, or a sigma above 0."
            )
        return task.recentred()

    def _init_inner(self, task: Task) -> _Inner:
        step_size = StepSize.begin(task, _INNER_SIGMA, None)
        return _Inner(task.anchor, step_size, torch.zeros_like(step_size.step, dtype=torch.int64))

    def _try(self, task: Task, centre: Tensor, state: OuterState[_Inner]) -> tuple[Trial, _Inner]:
        step = 5 * state.inner.step_size.step
        if self.step_length is not None:
            step = torch.full_like(step, value_at(self.step_length, state.k, "step_length", positive=True))
        if not self._built_in:
            return self._vet(task, self._ask(task, centre, step), centre, step, state.inner)
        if task.has_operator():
            return self._iterate_on_subproblem(task, centre, step, state)
        y = task.resolvent(centre, step)
        finite = y.isfinite().all(-1, keepdim=True)
        fault = torch.where(finite, _Fault.NONE, _Fault.NOT_FINITE)
        triple = Triple.exact(y, (centre - y) / step)
        return Trial(triple, centre, step, finite), state.inner._replace(fault=fault)

    def _vet(
        self, task: Task, triple: Triple, centre: Tensor, step: Tensor, inner: _Inner
    ) -> tuple[Trial, _Inner]:
        """Hold the user's triple to both lines of the relative-error criterion."""
        finite = torch.cat(triple, -1).isfinite().all(-1, keepdim=True)
        # F and B never see a NaN.
        safe = choose(finite, triple, Triple.exact(centre, torch.zeros_like(centre)))
        false, probe = refute_inclusion(task, safe)
        accurate = passes_relative_test(triple, centre, step, self._sigma, 1 + step / task.short_step())
        fault = torch.where(accurate, _Fault.NONE, _Fault.INACCURATE)
        fault = fault.where(~false, _Fault.FALSE).where(finite, _Fault.NOT_FINITE)
        fault = fault.where(inner.fault == _Fault.NONE, inner.fault)
        y = task.resolvent(safe.y, step) if task.is_variational_inequality() else safe.y
        # A false triple gives way to a true one, so that it cannot become the answer.
        triple = choose(finite & ~false, triple._replace(y=y), probe)
        return Trial(triple, centre, step, fault == _Fault.NONE), inner._replace(fault=fault)

    def _ask(self, task: Task, centre: Tensor, step: Tensor) -> Triple:
        w, length = task.unflatten(centre).clone(), task.unflatten(step).clone()
        if self.resolvent is not None:
            y = check_output(self.resolvent(w, length), w, "resolvent").reshape(centre.shape)
            return Triple.exact(y, (centre - y) / step)
        assert callable(self.inner)
        result = self.inner(w, length)
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise TypeError(f"inner must return (y, v, epsilon), not {type(result).__name__}.")
        y, v = (check_output(part, w, "inner").reshape(centre.shape) for part in result[:2])
        epsilon = torch.as_tensor(result[2], dtype=y.dtype, device=y.device)
        if epsilon.shape not in ((), task.batch_shape, length.shape):
            raise ValueError(
                f"inner returned an epsilon of shape {tuple(epsilon.shape)} "
                f"for a batch of shape {tuple(task.batch_shape)}."
            )
        return Triple(y, v, epsilon.reshape(-1, 1).expand_as(step))

    def _iterate_on_subproblem(
        self, task: Task, centre: Tensor, step: Tensor, state: OuterState[_Inner]
    ) -> tuple[Trial, _Inner]:
        """One of Tseng's steps on 0 ∈ F(z) + [B(z) + (z − centre)/λ]; the bracket has a resolvent too."""
        fresh, step_size = state.trial.accepted, state.inner.step_size
        centre, step = choose(fresh, centre, state.trial.centre), choose(fresh, step, state.trial.step_length)
        z, short = choose(fresh, centre, state.inner.z), step_size.step
        combined = 1 / (1 / short + 1 / step)
        shifted = combined * (z / short + centre / step - task.operator(task.project_to_domain(z)))
        y = task.resolvent(shifted, combined)
        force = task.operator(y)
        triple = Triple.exact(y, force + (shifted - y) / combined)
        residual = triple.v + (y - centre) / step
        inner_trial, step_size = step_size.test(Triple.exact(y, residual), z, force, _INNER_SIGMA)
        following = choose(inner_trial.accepted, z - short * residual, z)
        accepted = passes_relative_test(triple, centre, step, self._sigma)
        inner = _Inner(following, step_size._replace(last=combined), state.inner.fault)
        return Trial(triple, centre, step, accepted), inner

    def _inner_status(self, task: Task, inner: _Inner) -> InnerStatus:
        if self._built_in and task.has_operator():
            return inner.step_size.status()
        false, notice = inner.fault == _Fault.FALSE, None
        if false.any() and self.inner is None:
            notice = (
                "The given resolvent is not the exact one of F + B: "
                "correct it, or pass it as inner if it is approximate."
            )
        elif false.any():
            notice = (
                "The inner solver's v is not in the ε-enlargement of F + B at its y: "
                "return F(y) plus an element of B(y), with y in B's domain."
            )
        elif (inner.fault == _Fault.INACCURATE).any():
            notice = (
                f"The inner solver's triple fails the relative-error test at sigma={self._sigma:g}: "
                "solve the subproblem more accurately, or raise sigma."
            )
        status = torch.where(inner.fault == _Fault.NONE, Status.RUNNING, Status.INVALID_STEP)
        status = status.where(inner.fault != _Fault.NOT_FINITE, Status.NOT_FINITE)
        return InnerStatus(status, notice=notice, trusted=False, cuts_hold=~false)
