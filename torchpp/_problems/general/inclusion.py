"""The general problem 0 ∈ F(z) + B(z)."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor

from torchpp._problems.backward import Pullback, Solved
from torchpp._problems.constrained.backward import constrained_pullback
from torchpp._problems.constrained.binding import task_for
from torchpp._problems.constrained.task import ConstrainedTask, has_duals
from torchpp._problems.data.batches import Batch
from torchpp._problems.data.loaders import check_data
from torchpp._problems.data.mean import DataCalls, DataMean
from torchpp._problems.data.passes import Passes
from torchpp._problems.data.reading import BatchReader
from torchpp._problems.general.backward import inclusion_pullback
from torchpp._problems.general.flattening import flat_operator, flat_term
from torchpp._problems.general.modulus import error_bound, error_bound_with_rows
from torchpp._problems.general.task import InclusionTask
from torchpp._problems.general.unique_backward import unique_pullback
from torchpp._problems.inputs import (
    Parts,
    anchor_with_graph,
    bind,
    broadcast_batches,
    read_point,
    solving_model,
    tensors_in,
)
from torchpp._problems.task import Certificate, Problem, Request, Task
from torchpp._problems.variables import Shapes, Variables
from torchpp.operators._base import Operator, as_operator, is_built_in
from torchpp.operators._gradient import Gradient
from torchpp.sets._base import ConvexSet, ProximalTerm
from torchpp.sets._product import Blocks

PROJECTING = Request(nearest=True, rows=False)
_Term = TypeVar("_Term")
_ForEach = Mapping[str, _Term | None] | Sequence[_Term | None]


class Inclusion(Problem):
    """Find z with 0 ∈ F(z) + B(z). Where B is a set, this is a variational inequality.

    Args:
        F: A monotone, continuous map `(..., d) -> (..., d)`: a module or a function. It gets the whole batch
            and must treat the elements independently. None stands for zero.
        B: A set, a proximal term or None. With a product, an anchor may be one tensor for each factor.
        domain: Where F may be called, the paper's C: a set that contains B's domain, or "everywhere".
            By default F is called only in B's domain.
        modulus: A μ with ⟨F(a) − F(b), a − b⟩ ≥ μ‖a − b‖². If it is positive the solution is unique, and
            `Solution.error_bound` is finite. Built-in operators know their own.
        shape: That of the variable, or a tuple or a dict of shapes. F then gets and returns that form, each
            tensor as `(*batch, *shape)`, and so do anchors, starts and `Solution.variables`. B and `domain`
            may have it too, with a set, a term or None for each tensor.
        data: Batches that can be gone through again, such as a `DataLoader`. F then gets one as its last
            argument and returns the mean over it, and the problem is that of the mean over all examples.

    Example:
        ```python
        import torch, torchpp

        target = torch.tensor([0.5, -1.0])
        problem = torchpp.Inclusion(lambda z: z - target, torchpp.sets.NonNegative())
        print(torchpp.solve(problem, torch.zeros(2)).point)  # (0.5, 0)
        ```
    """

    __module__ = "torchpp"
    modulus: float | None = None  # For the inclusions that release 0.1.0 pickled.
    data: Iterable[Batch] | None = None

    def __init__(
        self,
        F: Callable[..., Any] | None,
        B: ProximalTerm | _ForEach[ProximalTerm] | None = None,
        *,
        domain: ConvexSet | _ForEach[ConvexSet] | Literal["everywhere"] | None = None,
        modulus: float | None = None,
        shape: Shapes | None = None,
        data: Iterable[Batch] | None = None,
    ) -> None:
        super().__init__()
        if shape is not None:
            self._variables = variables = Variables.of(shape)
            B, domain = (
                flat_term(B, variables, "B", ProximalTerm),
                flat_term(domain, variables, "domain", ConvexSet),
            )
        if isinstance(F, ProximalTerm) or not (F is None or callable(F)):
            raise TypeError(f"F must be a module, a function or None, not {type(F).__name__}.")
        if not (B is None or isinstance(B, ProximalTerm)):
            advice = " One for each variable needs shape in the same form." * isinstance(
                B, dict | tuple | list
            )
            raise TypeError(f"B must be a set, a proximal term or None, not {type(B).__name__}.{advice}")
        if not (domain is None or isinstance(domain, ConvexSet) or domain == "everywhere"):
            raise TypeError(f'domain must be a set, "everywhere" or None, not {domain!r}.')
        if isinstance(domain, ConvexSet) and B is None:
            raise ValueError("domain must contain B's domain, which is everything. Pass the set as B.")
        if isinstance(modulus, bool) or not (modulus is None or isinstance(modulus, Real)):
            raise TypeError(f"modulus must be a number or None, not {type(modulus).__name__}.")
        if modulus is not None and not 0 <= modulus < math.inf:
            raise ValueError(f"modulus must be a finite number ≥ 0, not {modulus!r}.")
        if modulus and F is None:
            raise ValueError("modulus is that of F, and F is None.")
        if data is not None:
            check_data(data)
            if F is None:
                raise ValueError("data is for F to read, and F is None.")
        self.data = data
        self.modulus = None if modulus is None else float(modulus)
        self.F = F
        self.B = B
        self.domain = domain

    def extra_repr(self) -> str:
        return "" if self._variables is None else f"shape={self._variables.stated}"

    def _flat_operator(self) -> Callable[[Tensor], Tensor] | None:
        return None if self.F is None else self._flattened(self.F)

    def _flattened(self, F: Callable[[Any], Any]) -> Callable[[Tensor], Tensor]:
        return F if self._variables is None else flat_operator(F, self._variables)

    def _components(self, F: Callable[[Tensor], Tensor] | None) -> dict[str, Operator | ProximalTerm]:
        named = {"F": None if F is None else as_operator(F), "B": self.B, "domain": self.domain}
        return {name: part for name, part in named.items() if isinstance(part, Operator | ProximalTerm)}

    def _parts(self) -> Parts:
        components = self._components(self._flat_operator())
        known = {name: part.dimension for name, part in components.items() if part.dimension}
        if self._variables is not None:
            known["shape"] = self._variables.dimension
        if len(set(known.values())) > 1:
            listed = ", ".join(f"{name} has {dimension}" for name, dimension in known.items())
            raise ValueError(f"The dimensions differ: {listed}.")
        if self._variables is not None:
            return self._variables
        if isinstance(self.B, Blocks):
            return [cast(tuple[int, ...], part.event_shape) for part in self.B.parts]
        return [(dimension,) for dimension in set(known.values())] or None

    def _task(self, anchor: object, start: object) -> InclusionTask:
        return cast(InclusionTask, self._task_for(anchor, start, PROJECTING))

    def _task_for(self, anchor: object, start: object, request: Request) -> Task:
        make_task = partial(InclusionTask, declared_modulus=self.modulus)
        mean = None
        if self.data is not None and self.F is not None:
            signs = torch.ones_like if type(self.F) is Gradient and is_built_in(self.F) else None
            mean = DataMean(BatchReader(self.F, self._flattened), Passes(self.data), signs)
        return self._bind(anchor, start, self._parts(), make_task, request, mean)

    def _modulus_holder(self, task: Task) -> Task:
        return task.plain if isinstance(task, ConstrainedTask) else task

    def _error_bound(self, task: InclusionTask | ConstrainedTask, certificate: Certificate) -> Tensor | None:
        plain = task.plain if isinstance(task, ConstrainedTask) else task
        return (error_bound_with_rows if has_duals(certificate.duals) else error_bound)(plain, certificate)

    def _pullback(
        self, task: InclusionTask | ConstrainedTask, answer: Solved, anchor: object
    ) -> Pullback | None:
        return pullback_from(anchor, self._parts(), task, answer)

    def _bind(
        self,
        anchor: object,
        start: object,
        parts: Parts,
        make_task: Callable[..., InclusionTask],
        request: Request,
        mean: DataMean | None,
    ) -> Task:
        """`mean` takes F's place, if there is data."""
        components = self._components(F := self._flat_operator())
        for term in components.values():
            for part in term.modules() if isinstance(term, ProximalTerm) else ():
                if isinstance(part, ProximalTerm):
                    part._check_for_solve()
        x0, first = read_point(anchor, "anchor", parts), read_point(start, "start", parts)
        points = [point for point in (x0, first) if point is not None]
        if not points and parts is None:
            raise ValueError(
                "The problem does not tell its dimension. Pass anchor, a tensor of shape (..., d)."
            )
        if len({point.shape[-1] for point in points}) > 1:
            raise ValueError(f"anchor and start differ in length: {[point.shape[-1] for point in points]}.")
        given = (part._given_tensors() for part in components.values())
        in_data: Iterable[Tensor] = ()
        if mean is not None:
            F, make_task = mean, partial(make_task, calls=DataCalls(data=mean))
            in_data = mean.passes.first_tensors()
        like = solving_model(itertools.chain(*given, tensors_in(anchor, start), in_data, points))
        terms = {name: part.batch_shape for name, part in components.items()}
        batch = broadcast_batches(anchor=x0, start=first, **terms)
        domain = None if isinstance(self.domain, str) else self.B if self.domain is None else self.domain
        if x0 is not None:
            return task_for(make_task(F, self.B, domain, **bind(x0, first, batch, like)), request, None)
        dimension = points[0].shape[-1] if points else sum(torch.Size(p).numel() for p in parts or [])
        zeros = like.new_zeros(*batch, dimension)

        def default_anchor() -> Tensor:
            return bind(zeros if self.B is None else self.B._flat_centre(zeros), None, batch, like)["anchor"]

        task = make_task(F, self.B, domain, **bind(zeros, first, batch, like))
        return task_for(task, request, default_anchor)


def pullback_from(
    anchor: object, parts: Parts, task: InclusionTask | ConstrainedTask, answer: Solved
) -> Pullback | None:
    """The default anchor moves with the parameters of the set, and the nearest solution moves with it."""
    plain, nearest = task.plain if isinstance(task, ConstrainedTask) else task, answer.select == "nearest"
    if task.data is not None:
        task.data.follows_captured = True
    moves = plain.B is not None and any(tensor.requires_grad for tensor in plain.B._given_tensors())

    def traced_anchor() -> Tensor | None:
        default = anchor is None and moves and nearest
        return anchor_with_graph(task.unflatten(plain.inner_point()) if default else anchor, parts, task)

    if isinstance(task, ConstrainedTask) and has_duals(answer.duals):
        return constrained_pullback(task, answer.duals, nearest, anchor is not None, traced_anchor)
    return (unique_pullback if plain.is_unique() else inclusion_pullback)(plain, answer, traced_anchor())
