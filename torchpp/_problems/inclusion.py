"""The general problem 0 ∈ F(z) + B(z)."""

import itertools
from collections.abc import Callable, Iterator
from typing import Literal

import torch
from torch import Tensor, nn

from torchpp._problems.inclusion_task import InclusionTask
from torchpp._problems.inputs import batch_of, broadcast_batches, flatten_point, read_point, solving_dtype
from torchpp._problems.task import Problem
from torchpp.sets._base import ConvexSet, ProximalTerm


class Inclusion(Problem):
    """Find z with 0 ∈ F(z) + B(z). Where B is a set, this is a variational inequality.

    Args:
        F: A monotone, continuous map `(..., d) -> (..., d)`: a module or a function. It gets the whole batch
            and must treat the elements independently. None stands for zero.
        B: A set, a proximal term or None.
        domain: Where F may be called, the paper's C: a set that contains B's domain, or "everywhere".
            By default F is called only in B's domain.
    """

    def __init__(
        self,
        F: Callable[[Tensor], Tensor] | None,
        B: ProximalTerm | None = None,
        *,
        domain: ConvexSet | Literal["everywhere"] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(F, ProximalTerm) or not (F is None or callable(F)):
            raise TypeError(f"F must be a module, a function or None, not {type(F).__name__}.")
        if not (B is None or isinstance(B, ProximalTerm)):
            raise TypeError(f"B must be a set, a proximal term or None, not {type(B).__name__}.")
        if not (domain is None or isinstance(domain, ConvexSet) or domain == "everywhere"):
            raise TypeError(f'domain must be a set, "everywhere" or None, not {domain!r}.')
        if isinstance(domain, ConvexSet) and B is None:
            raise ValueError("domain must contain B's domain, which is everything. Pass the set as B.")
        self.F = F
        self.B = B
        self.domain = domain

    def _terms(self) -> list[ProximalTerm]:
        return [term for term in (self.B, self.domain) if isinstance(term, ProximalTerm)]

    def _given_tensors(self) -> Iterator[Tensor]:
        if isinstance(self.F, nn.Module):
            weights = itertools.chain(self.F.parameters(), self.F.buffers())
            yield from (tensor for tensor in weights if tensor.is_floating_point())
        for term in self._terms():
            yield from term._given_tensors()

    def _parts(self) -> list[tuple[int, ...]] | None:
        """The shapes that a point splits into, if they are known."""
        dimensions = {term.dimension for term in self._terms()} - {None}
        if len(dimensions) > 1:
            raise ValueError(f"B and domain have different dimensions: {dimensions}.")
        return [(dimension,) for dimension in dimensions if dimension] or None

    def _task(self, anchor: object, start: object) -> InclusionTask:
        parts = self._parts()
        x0, first = read_point(anchor, "anchor", parts), read_point(start, "start", parts)
        points = [point for point in (x0, first) if point is not None]
        if not points and parts is None:
            raise ValueError(
                "The problem does not tell its dimension. Pass anchor, a tensor of shape (..., d)."
            )
        if len({point.shape[-1] for point in points}) > 1:
            raise ValueError(f"anchor and start differ in length: {[point.shape[-1] for point in points]}.")
        model = next(itertools.chain(self._given_tensors(), points), torch.empty(0, dtype=torch.float64))
        like = model.new_empty(0, dtype=solving_dtype(model.dtype))
        terms = {type(term).__name__: term.batch_shape for term in self._terms()}
        batch = broadcast_batches(anchor=batch_of(x0), start=batch_of(first), **terms)
        if x0 is None:
            dimension = points[0].shape[-1] if points else sum(torch.Size(p).numel() for p in parts or [])
            zeros = like.new_zeros(*batch, dimension)
            x0 = zeros if self.B is None else self.B._flat_centre(zeros)
        return InclusionTask(
            self.F,
            self.B,
            domain=None if isinstance(self.domain, str) else self.B if self.domain is None else self.domain,
            anchor=flatten_point(x0, "anchor", batch, like),
            start=None if first is None else flatten_point(first, "start", batch, like),
            batch_shape=batch,
        )
