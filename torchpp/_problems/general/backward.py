"""Gradients of a general inclusion, from its fixed point y = T(y) = (I + γB)⁻¹(y − γ(F(y) − v)).

With M = I − ∂T/∂y, the solutions near y are y plus the null space N of M. Across N the answer follows the
equation. Along N it follows the anchor and the change of N with the parameters, since the nearest
solution has x₀ − y = Mᵀξ.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import dot, norm, smallest
from torchpp._problems.backward import Equation, Pullback, Refusal, Solved, warn_of_unused_anchor, warn_where
from torchpp._problems.general.accuracy import ALWAYS_DENSE, error_limit
from torchpp._problems.general.adjoint import Adjoint
from torchpp._problems.general.cheap_adjoint import CheapAdjoint
from torchpp._problems.general.conditioned_backward import ConditionedPullback
from torchpp._problems.general.equation import FixedPointEquation
from torchpp._problems.general.linearisation import NewtonMatrix, middle
from torchpp._problems.general.scaled_adjoint import ScaledAdjoint
from torchpp._problems.general.stiffness import RowSizes, filled
from torchpp._problems.general.task import InclusionTask
from torchpp.operators._autograd import _record, graph_behind
from torchpp.operators._jacobians import OperatorJacobian, ResolventJacobian, uneven_pattern
from torchpp.operators._tape import MIXES_BATCH, CallCounter, NotDifferentiableError, Tape
from torchpp.sets._row_set import RowSet

_OPAQUE = (
    "The solution cannot be differentiated, because autograd cannot follow {}. "
    "Write it in torch operations, with no NumPy, item() or detach()."
)
_UNEVEN = 100
"""Within this factor of one slope, no coordinate is soft enough to pass for a direction of solutions."""


def inclusion_pullback(task: InclusionTask, answer: Solved, anchor: Tensor | None) -> Pullback | None:
    if (conditioned := _conditioned_pullback(task, answer.point, anchor)) is not None:
        return conditioned if conditioned.inputs else None
    y, v, nearest = answer.point.clone(), answer.v.clone(), answer.select == "nearest"
    if answer.path_end is not None and task.B is not None:
        close = norm(answer.path_end[0] - y) <= error_limit(torch.zeros_like(y[:, :1]), y.dtype)
        y, v = (before.where(close, final) for before, final in zip(answer.path_end, (y, v), strict=False))
    estimate, dtype = task.scale, y.dtype
    # A step from F's own slope, so that nothing depends on the method's.
    slope = estimate.slope.where(estimate.slope > 0, estimate.size / norm(y).clamp(min=1))
    gamma = 0.5 / slope
    # Keeping v in the step keeps the bounds active that bind only the choice among solutions.
    v = v.nan_to_num(0.0, 0.0, 0.0)
    opaque: list[str] = []
    arguments: list[Tensor] = []

    def step(point: Tensor, watched: bool = True) -> Tensor:
        watched = watched and point.requires_grad
        force = task.operator(point.to(dtype))
        if watched and not _reaches(force, point) and bool((estimate.slope > 0).any()):
            opaque.append("F")
        shifted = point - gamma * (force - v).to(gamma.dtype)
        result = task.resolvent(shifted, gamma)
        if watched:
            arguments.append(shifted)
        if watched and not _reaches(result, point):
            opaque.append("B's resolvent")
        return result

    known = [] if anchor is None else [anchor]
    try:
        stepped = _record(step, y, True)
    except RuntimeError as error:
        if "requires grad" not in str(error):
            raise
        # A captured tensor requires grad and goes to NumPy. No graph leads to it, so a stand-in must do.
        return Refusal([*known, y.requires_grad_()], _OPAQUE.format("F or B"))
    known += [stepped] * stepped.requires_grad
    if not known:
        return None
    force = task.tape(y)
    shared = task.definite_jacobian(force)
    modulus = task.own_modulus() if shared is None else shared.modulus
    even = modulus is not None and bool((_UNEVEN * modulus >= slope).all())
    nearest = nearest and (shared is None or not even)
    if (stiffness := None if even else _uneven_stiffness(task, force, slope)) is not None:
        # A longer step would bury y in the rounding of the resolvent's argument.
        longest = 1e3 * norm(y).clamp(min=1) / (force.value - v).abs()
        gamma = task.tie(task.tie(0.5 / stiffness, middle).fmin(longest), smallest)
        y = y.to(gamma.dtype)
        stepped = _record(step, y, True)
    tape = Tape(step, y, CallCounter())
    if opaque or not tape._output.requires_grad:
        return Refusal(known, _OPAQUE.format(opaque[0] if opaque else "F or B"))
    # An inexact point blurs the singular values that are zero at a solution.
    miss = norm(gamma * v if stiffness is None else v / stiffness)
    blur = (100 if nearest else 10) * miss / norm(y).clamp(min=1)
    cutoff = blur.clamp(max=1e-4) + 32 * torch.finfo(dtype).eps
    if stiffness is None:
        adjoint: Adjoint = CheapAdjoint(
            tape, arguments[-1], cutoff, answer.operator_calls, task, force, shared, gamma
        )
    else:
        resolvent = ResolventJacobian(task, arguments[-1].detach(), gamma, uneven_pattern(y))
        adjoint = ScaledAdjoint(tape, force, NewtonMatrix(resolvent, gamma, cutoff * stiffness, stiffness))
    back = task.anchor - y if nearest else None
    pullback = _FixedPoint(
        partial(step, watched=False), tape, adjoint, stepped, anchor, back, miss, task.calls.mixes_batch
    )
    pullback.second_order_only = task.B is not None and any(isinstance(s, RowSet) for s in task.B.modules())
    return pullback


def _conditioned_pullback(task: InclusionTask, y: Tensor, anchor: Tensor | None) -> Pullback | None:
    if (noted := task.conditioned_at(y)) is None or (free := task.inside_bounds(y)) is None:
        return None
    moves = task.B is not None and any(tensor.requires_grad for tensor in task.B._given_tensors())
    return None if moves else ConditionedPullback(task, *noted, free, anchor)


def _uneven_stiffness(task: InclusionTask, force: Tape, slope: Tensor) -> Tensor | None:
    """F's stiffness in each coordinate, unless `slope` will do for all of them."""
    y = force.point
    jacobian = OperatorJacobian(task, y, force)
    matrix = jacobian.matrix() if y.shape[-1] <= ALWAYS_DENSE else None
    stiffness = filled(RowSizes(jacobian, matrix).stiffness(torch.ones_like(y)), slope)
    return task.widen(stiffness) if ((stiffness / slope).log().abs() > math.log(_UNEVEN)).any() else None


def _leaves(tensor: Tensor) -> list[Tensor]:
    return [node.variable for node in graph_behind(tensor) if hasattr(node, "variable")]


def _reaches(tensor: Tensor, leaf: Tensor) -> bool:
    return any(each is leaf for each in _leaves(tensor))


def _share_an_intermediate(first: Tensor, second: Tensor) -> bool:
    """Two calls of a function have in common just the graph of the tensors that it captures."""
    shared = set(graph_behind(first)) & set(graph_behind(second))
    return any(not hasattr(node, "variable") for node in shared)


class _Selection(NamedTuple):
    term: Tensor | None
    """ξ − Mᵀξ with its graph; None if it is constant or cannot be differentiated."""
    unexplained: Tensor
    """Where x₀ − y is no Mᵀξ."""
    smooth: bool
    """Whether T has a second derivative."""


class _FixedPoint(Pullback):
    first_order_only = "A solution that is one of many", "For the others make F strongly monotone."

    def __init__(
        self,
        step: Callable[[Tensor], Tensor],
        tape: Tape,
        adjoint: Adjoint,
        stepped: Tensor,
        anchor: Tensor | None,
        back: Tensor | None,
        error: Tensor,
        mixes_batch: bool,
    ) -> None:
        """`stepped` is T(y) as a function of the parameters. `back` is x₀ − y, if y is the nearest.

        `error` is the length of the step that v would make.
        """
        self._step = step
        self._tape, self._adjoint, self._back, self._error = tape, adjoint, back, error
        self._has_anchor, self._mixes_batch = anchor is not None, mixes_batch
        self._selecting = [] if back is None else self._inputs_of_selection(stepped)
        self.inputs = [stepped, *self._selecting, *([] if anchor is None else [anchor])]

    def equation_at(self, point: Tensor) -> Equation:
        return FixedPointEquation(self._step, self._tape, self._adjoint, lambda g: self._split(g)[0], point)

    def _split(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """The parts of g across and along the set of solutions."""
        warn_where(g.new_full((1,), self._mixes_batch, dtype=torch.bool), MIXES_BATCH)
        across, along = self._adjoint.split(g)
        self._report_residual(lambda: g - along - across + self._tape.transposed_times(across), g)
        self._check_curvature(across, g)
        return across, along

    def _inputs_of_selection(self, stepped: Tensor) -> list[Tensor]:
        """The inputs that take the gradient through the change of N.

        A graph that is made in the backward pass can give it only to leaves. An intermediate tensor gets its
        share only if the graph exists by now, which is worth a linear solve to find out.
        """
        if _share_an_intermediate(stepped, self._tape._output):
            with torch.no_grad(), suppress(NotDifferentiableError):
                if self._adjoint.is_singular() and self._selection.term is not None:
                    return [self._selection.term]
        return _leaves(stepped)

    def __call__(self, point: Tensor, value: Tensor) -> Sequence[Tensor | None]:
        selecting: Sequence[Tensor | None] = [None] * len(self._selecting)
        try:
            across, along = self._split(point)
            if self._back is None:
                if self._has_anchor:
                    warn_of_unused_anchor(along)
                along = torch.zeros_like(along)
            elif along.any() and (term := self._selection_term((along != 0).any(-1))) is not None:
                along = self._along_curved_boundary(term, along)
                inputs = [self._tape._input, *self._selecting]
                curved, *selecting = torch.autograd.grad(
                    term, inputs, along, retain_graph=True, allow_unused=True
                )
                if curved is not None and curved.any():
                    across = across + self._adjoint.split(curved)[0]
        except NotDifferentiableError as error:
            raise RuntimeError(f"{_OPAQUE.format('F or B')} It said: {error.__cause__}") from error.__cause__
        return [across, *selecting, *[along] * self._has_anchor]

    def _check_curvature(self, w: Tensor, g: Tensor) -> None:
        """Warn where the point's error changes Mᵀw by over a hundredth of g.

        Where T bends sharply, that error lifts a singular value that is zero at the solution over the cutoff.
        """
        long = norm(w) > 10 * norm(g)
        if not long.any():
            return
        direction = (w / norm(w)).where(long, 0.0)
        try:
            curvature = norm(self._curvature_times(self._transposed(direction), direction))
        except RuntimeError:
            # T is affine, or autograd has no second derivative to judge by.
            return
        warn_where(
            long & (self._error * curvature * norm(w) > 0.01 * norm(g)),
            "the point is too inexact for so sharp a curve in the set or in F. Lower tol, or use float64",
        )

    def _transposed(self, w: Tensor) -> Tensor:
        """w − Mᵀw with its graph."""
        with torch.enable_grad():
            return torch.autograd.grad(self._tape._output, self._tape._input, w, create_graph=True)[0]

    @cached_property
    def _selection(self) -> _Selection:
        assert self._back is not None
        xi, rest = self._adjoint.split(self._back)
        unexplained = norm(rest) > 0.02 * norm(self._back) + 1e-3 * norm(self._tape.point).clamp(min=1)
        try:
            if not (term := self._transposed(xi)).requires_grad:
                return _Selection(None, unexplained, smooth=True)
            self._curvature_times(term, xi)
        except RuntimeError:
            return _Selection(None, unexplained, smooth=False)
        return _Selection(term, unexplained, smooth=True)

    def _selection_term(self, wanted: Tensor) -> Tensor | None:
        term, unexplained, smooth = self._selection
        warn_where(
            wanted & unexplained.squeeze(-1),
            "there are many solutions, and the point is too inexact to show the constraints that select it. "
            "Use the default method",
        )
        if not smooth:
            warn_where(wanted, "there are many solutions, and F or B has no second derivative")
        return term

    def _curvature_times(self, term: Tensor, move: Tensor) -> Tensor:
        (curved,) = torch.autograd.grad(term, self._tape._input, move, retain_graph=True, allow_unused=True)
        return torch.zeros_like(move) if curved is None else curved.nan_to_num(0.0, 0.0, 0.0)

    def _along_curved_boundary(self, term: Tensor, along: Tensor) -> Tensor:
        """On a curved boundary the nearest solution moves less than the anchor does."""
        curved = self._curvature_times(term, along)
        if (dot(curved, along).abs() <= torch.finfo(along.dtype).eps ** 0.5 * dot(along, along)).all():
            return along
        moved, solved = self._adjoint.iterate(
            lambda n: n - self._adjoint.split(self._curvature_times(term, n))[1], along
        )
        warn_where(~solved, "the linear system for the choice among solutions could not be solved")
        return moved
