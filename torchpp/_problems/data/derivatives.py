"""Autograd through a mean over the data. A derivative of a mean is a mean too, and so takes one more pass."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpp._problems.data.batches import Batch
from torchpp._problems.data.captured import StandIns
from torchpp._problems.data.passes import Means, Passes

POINT = range(1)
"""The place of the point among the arguments."""


@dataclass(frozen=True)
class Summand:
    """F on one batch, or a derivative of that."""

    passes: Passes
    force: Callable[[Tensor, Batch], Tensor]
    signs: Tensor | None
    """S, if F is S times the gradient of one function. Then J is SJᵀS."""
    arguments: Sequence[Tensor]
    """The point, the captured tensors, and then the cotangents of each derivative in turn."""
    groups: Sequence[range]
    """The places of those three kinds. The second may be empty."""
    derivatives: Sequence[int] = ()
    """The group that each derivative was taken for."""

    def transposed_derivative(self, group: int, cotangents: Sequence[Tensor]) -> "Summand":
        places = range(len(self.arguments), len(self.arguments) + len(cotangents))
        return replace(
            self,
            arguments=[*self.arguments, *cotangents],
            groups=[*self.groups, places],
            derivatives=[*self.derivatives, group],
        )

    def mean(self) -> Means:
        """With no graph."""
        wanted = {place for group in self.derivatives for place in self.groups[group]}
        leaves = [
            each.detach().requires_grad_(place in wanted) if each.requires_grad or place in wanted else each
            for place, each in enumerate(self.arguments)
        ]
        captured = [(self.arguments[place], leaves[place]) for place in self.groups[1]]
        stand_ins = StandIns(captured, leaves) if captured else None

        def on_batch(batch: Batch, size: int) -> Means:
            return self._evaluate(batch, leaves, stand_ins, len(self.derivatives))

        like = [leaves[place] for place in self.groups[self.derivatives[-1]]]
        with torch.no_grad():
            return self.passes.mean(on_batch, like, nullcontext if stand_ins is None else stand_ins.for_batch)

    @torch.enable_grad()
    def _evaluate(self, batch: Batch, leaves: list[Tensor], stand_ins: StandIns | None, order: int) -> Means:
        """The first `order` derivatives. Below the last one the result keeps its graph."""
        if not order:
            force = self.force(leaves[0], batch)
            if stand_ins is not None:
                self._check_sources(*stand_ins.sources(force))
            return [force]
        inputs = [leaves[place] for place in self.groups[self.derivatives[order - 1]]]
        cotangents = [leaves[place] for place in self.groups[order + 1]]
        keep = order < len(self.derivatives)
        if self.signs is not None and order == 2 and list(self.derivatives[:2]) == [0, 2]:
            # The product with J, at two thirds of the cost of differentiating that with Jᵀ.
            forces = self._evaluate(batch, leaves, stand_ins, 0)
            (product,) = _pulled_back(forces, leaves[:1], [self.signs * cotangents[0]], keep)
            return [None if product is None else self.signs * product]
        return _pulled_back(self._evaluate(batch, leaves, stand_ins, order - 1), inputs, cotangents, keep)

    def _check_sources(self, sources: list[Tensor], all_replaced: bool) -> None:
        if not {id(self.arguments[place]) for place in self.groups[1]}.issuperset(map(id, sources)):
            raise ValueError(
                "With data, the backward pass calls your function again, and it now reads other tensors than "
                "in the solve. Do not rebind what it captures before backward(), as a loop's variable does."
            )
        if not all_replaced:
            raise ValueError(
                "With data, the backward pass cannot follow a captured tensor that goes straight into an "
                "autograd.Function. Pass it tensor.clone()."
            )


def _pulled_back(outputs: Means, inputs: list[Tensor], cotangents: list[Tensor], keep: bool) -> Means:
    pairs = zip(outputs, cotangents, strict=True)
    live = [(output, cotangent) for output, cotangent in pairs if output is not None and output.requires_grad]
    if not live:
        return [None] * len(inputs)
    roots, weights = zip(*live, strict=True)
    return torch.autograd.grad(roots, inputs, weights, create_graph=keep, allow_unused=True)


def with_graph(summand: Summand, means: Means) -> Means:
    """Each group gets a node of its own, so that autograd makes no pass for one that is not asked for."""
    if not torch.is_grad_enabled():
        return means
    for group, places in enumerate(summand.groups):
        inputs = [summand.arguments[place] for place in places]
        if any(tensor.requires_grad for tensor in inputs):
            zeros = _Dependence.apply(summand, group, *inputs)
            means = [None if mean is None else mean + zero for mean, zero in zip(means, zeros, strict=True)]
    return means


class _Dependence(torch.autograd.Function):
    """Zeros, whose derivative for one group of the arguments is that of the mean."""

    @staticmethod
    def forward(ctx: Any, summand: Summand, group: int, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.summand, ctx.group = summand, group
        ctx.save_for_backward(*inputs)
        places = summand.groups[summand.derivatives[-1]] if summand.derivatives else POINT
        return tuple(torch.zeros_like(summand.arguments[place]) for place in places)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        # Reading them raises if one has been changed in place.
        inputs = ctx.saved_tensors
        derivative = ctx.summand.transposed_derivative(ctx.group, cotangents)
        # A product with J begins with that of Jᵀ and zero, for the sake of its graph alone.
        if torch.is_grad_enabled() and all(each.requires_grad and not each.any() for each in cotangents):
            means: Means = [torch.zeros_like(tensor) for tensor in inputs]
        else:
            means = derivative.mean()
        return None, None, *with_graph(derivative, means)
