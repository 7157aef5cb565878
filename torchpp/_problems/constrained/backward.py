"""Gradients of the point and the multipliers, from the linear system on the solution's face.

There Φ = 0 on the free unknowns. Where the solutions are many, the nearest also has x₀ − y = Mᵀη, and along
M's null space it follows that equation.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpp._batch import largest, length, widen
from torchpp._complementarity.face import FactoredFace, Optimum
from torchpp._complementarity.nearest import anchor_offset
from torchpp._complementarity.program import traced_value
from torchpp._complementarity.sensitivity import pressed_bounds
from torchpp._linalg.krylov import gmres
from torchpp._problems.backward import Pullback, Refusal, warn_of_unused_anchor, warn_where
from torchpp._problems.constrained.task import ConstrainedTask
from torchpp._problems.general.backward import _OPAQUE, _reaches
from torchpp.operators._autograd import _record
from torchpp.operators._jacobians import random_signs
from torchpp.operators._tape import MIXES_BATCH
from torchpp.sets._rows import write

_SOLVED = 1e-6
"""A solve that leaves more than this share of its right side has met the null space."""
_PROJECTIONS = 4


def constrained_pullback(
    task: ConstrainedTask,
    answer: Optimum,
    nearest: bool,
    given_anchor: bool,
    anchor: Callable[[], Tensor | None],
) -> Pullback | None:
    """`anchor` gives the anchor with its graph, if it has one. For the default that may cost a projection."""
    program, dtype, plain = task.program, task.anchor.dtype, task.plain
    assert plain.B is not None
    feasible = write(plain.B, task.frame).feasible

    def value_at(w: Tensor) -> Tensor:
        force = _record(lambda z, _: plain.operator(z), w[:, : program.n].to(dtype), True)
        return traced_value(feasible, w, widen(force))

    w = answer.w.clone()
    try:
        force = _record(lambda z, _: plain.operator(z), w[:, : program.n].to(dtype), True)
    except RuntimeError as error:
        if "requires grad" not in str(error):
            raise
        return Refusal([w.requires_grad_()], _OPAQUE.format("F"))
    data = [force, feasible.matrix.values, feasible.limits, feasible.lower, feasible.upper]
    data += [] if feasible.curved is None else [feasible.curved(w[:, : program.n])]
    x0 = anchor() if given_anchor else None
    if x0 is None and not any(tensor.requires_grad for tensor in data):
        return None
    with torch.no_grad():
        system = _FaceSystem(task, answer)
        selecting = nearest and not program.definite and system.has_many_solutions()
    inputs: dict[str, Tensor | None] = {
        "value": traced_value(feasible, w, widen(force)),
        "lower": feasible.lower,
        "upper": feasible.upper,
    }
    leaf = w.clone().requires_grad_()
    if selecting:
        with torch.no_grad():
            eta = system.face.solve(anchor_offset(program, w), transposed=True)[0]
        x0 = x0 if given_anchor else anchor()
        if _reaches(value := value_at(leaf), leaf):
            inputs["selection"] = torch.autograd.grad(value, leaf, eta, create_graph=True)[0]
    inputs["anchor"] = x0
    return _OnFace(
        system,
        {name: each for name, each in inputs.items() if each is not None and each.requires_grad},
        leaf,
        nearest,
    )


class _FaceSystem:
    def __init__(self, task: ConstrainedTask, answer: Optimum) -> None:
        self.program, self.mixes_batch = task.program, task.calls.mixes_batch
        self.model = task.model_at(answer.w)
        self.face = task.searcher.face_of(answer, self.model)
        self.at_lower, self.at_upper = pressed_bounds(self.program, answer.side, self.model.value(answer.w))

    def has_many_solutions(self) -> bool:
        face, primal = self.face, self.program.primal
        probe = random_signs(face.free, 0) * face.regulariser.units * primal
        left = face.null_part(face.null_part(probe))
        return bool((largest((left * primal / face.regulariser.units).abs()) > 1e-5).any())

    @cached_property
    def _euclidean(self) -> FactoredFace:
        """Its damping is the same for all variables, and slight for the multipliers."""
        face, primal = self.face, self.program.primal
        weight = 100 * face.damping[:, : self.program.n].log().mean(-1, keepdim=True).exp()
        regulariser = face.regulariser._replace(
            anchor_weight=weight, proximal=face.damping * (1 - primal) / 10
        )
        return FactoredFace(self.program, self.model, face.side, regulariser)

    def along_solutions(self, vector: Tensor) -> Tensor:
        """The n in M's null space for which vector − (n's variables) is in the range of Mᵀ."""
        face = self._euclidean
        along = face.regulariser.anchor_weight * face.step(vector * self.program.primal, transposed=True)
        for _ in range(_PROJECTIONS):
            along = face.null_part(along, transposed=True)
        return along

    def across_solutions(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """M⁻ᵀ·vector, with no part in the null space. Also returns where the vector is in the range."""
        face = self.face
        adjoint, left = face.solve(vector, transposed=True)
        if (solved := left <= max(_SOLVED, 30 * self.program.tolerance)).all():
            return adjoint, solved
        outside = face.step(vector, transposed=True)
        for _ in range(_PROJECTIONS):
            outside = face.null_part(outside, transposed=True)
        return adjoint.where(solved, face.solve(vector - face.damping * outside, transposed=True)[0]), solved


class _OnFace(Pullback):
    def __init__(self, system: _FaceSystem, inputs: dict[str, Tensor], leaf: Tensor, nearest: bool) -> None:
        """`inputs["selection"]` is Mᵀη, as a function of the data and of the solution, `leaf`."""
        self._system, self._named, self._leaf, self._nearest = system, inputs, leaf, nearest
        self.inputs = list(inputs.values())

    def __call__(self, point: Tensor, multipliers: Tensor) -> Sequence[Tensor | None]:
        system, program = self._system, self._system.program
        n, m, kkt = program.n, program.m, system.model.kkt
        warn_where(point.new_full((1,), system.mixes_batch, dtype=torch.bool), MIXES_BATCH)
        on_rows, on_lower, on_upper = widen(multipliers).split([m, n, n], -1)
        # A bound's multiplier is an entry of Φ.
        on_value = pad(on_lower * system.at_lower - on_upper * system.at_upper, (0, m))
        upstream = torch.cat([widen(point), on_rows], -1) + kkt.times(on_value, transposed=True)
        adjoint, solved = system.across_solutions(upstream)
        along = torch.zeros_like(upstream)
        if not solved.all() and not program.definite:
            along = system.along_solutions(upstream).masked_fill(solved, 0)
            along = along.where(length(along * program.primal) > _SOLVED * length(upstream), 0.0)
            curved = torch.zeros_like(along)
            if self._nearest:
                along, curved = self._with_curvature(along)
            upstream = upstream - along * program.primal - curved
            adjoint, solved = system.across_solutions(upstream)
        if not self._nearest:
            if "anchor" in self._named:
                warn_of_unused_anchor(along[:, :n])
            along = torch.zeros_like(along)
        warn_where(
            ~solved.squeeze(-1) & (multipliers != 0).any(-1),
            "the active constraints depend on each other, so their multipliers are not unique",
        )
        held = (upstream - kkt.times(adjoint, transposed=True))[:, :n]
        found = {
            "value": on_value - adjoint,
            "lower": held * system.at_lower,
            "upper": held * system.at_upper,
            "selection": -along,
            "anchor": along[:, :n],
        }
        return [found[name].sum_to_size(each.shape).to(each.dtype) for name, each in self._named.items()]

    def _with_curvature(self, along: Tensor) -> tuple[Tensor, Tensor]:
        """On a curved boundary the nearest solution moves less than the anchor does. Also returns H·along."""
        selection, system = self._named.get("selection"), self._system

        def curvature(move: Tensor) -> Tensor:
            if selection is None or system.program.affine:
                return torch.zeros_like(move)
            (product,) = torch.autograd.grad(
                selection, self._leaf, move, retain_graph=True, allow_unused=True
            )
            return torch.zeros_like(move) if product is None else product.nan_to_num(0.0, 0.0, 0.0)

        if (length(curvature(along)) > 1e-9 * length(along)).any():
            goal = torch.full_like(along[:, :1], 1e-9)
            along = gmres(
                lambda move: move + system.along_solutions(curvature(move)),
                along,
                goal,
                min(100, along.shape[-1]),
            ).solution
        return along, curvature(along)
