"""Any computation that ordinary autograd can follow, as a function that every transform accepts.

It runs once, and keeps its graph. Each derivative is another such function, which reads that graph.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpp._opaque import opaque


class Computation(ABC):
    """Its operands are those of the root, and then the cotangents or tangents of each derivative in turn."""

    root: "Root"

    @abstractmethod
    def evaluate(self, directions: Sequence[Tensor], create_graph: bool) -> Sequence[Tensor]: ...

    def __call__(self, *operands: Tensor) -> tuple[Tensor, ...]:
        return _Node.apply(self, *operands)


class Root(Computation):
    """`function` of the operands. Under vmap those that are `mapped` have its dimensions in front."""

    def __init__(
        self,
        function: Callable[[list[Tensor]], list[Tensor]],
        differentiated: Sequence[bool],
        mapped: Sequence[bool],
    ) -> None:
        self._function, self._differentiated, self.mapped = function, differentiated, mapped
        self.leaves: list[Tensor] = []
        self._outputs: list[Tensor] = []

    @property
    def root(self) -> "Root":  # type: ignore[override]
        return self

    def run(self, operands: Sequence[Tensor]) -> None:
        pairs = zip(operands, self._differentiated, strict=True)
        self.leaves = [tensor.detach().requires_grad_(wanted) for tensor, wanted in pairs]
        with torch.set_grad_enabled(any(self._differentiated)):
            self._outputs = self._function(self.leaves)

    def evaluate(self, directions: Sequence[Tensor], create_graph: bool) -> Sequence[Tensor]:
        return self._outputs


class _Derivative(Computation):
    """Between some of the parent's operands, by position, and some of its outputs."""

    def __init__(self, parent: Computation, operands: list[int], outputs: list[int], forward: bool) -> None:
        self.root, self._parent = parent.root, parent
        self._operands, self._outputs, self._forward = operands, outputs, forward

    def evaluate(self, directions: Sequence[Tensor], create_graph: bool) -> Sequence[Tensor]:
        split = len(directions) - len(self._operands if self._forward else self._outputs)
        earlier = [
            each if each.requires_grad else each.detach().requires_grad_() for each in directions[:split]
        ]
        values, variables = self._parent.evaluate(earlier, True), [*self.root.leaves, *earlier]
        outputs, inputs = [values[i] for i in self._outputs], [variables[i] for i in self._operands]
        if not self._forward:
            return _pull(outputs, inputs, directions[split:], create_graph)
        # A backward pass is linear in its cotangents, so its own backward pass multiplies by the Jacobian.
        cotangents = [torch.ones_like(each, requires_grad=True) for each in outputs]
        return _pull(_pull(outputs, inputs, cotangents, True), cotangents, directions[split:], create_graph)


def _pull(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], cotangents: Sequence[Tensor], create_graph: bool
) -> Sequence[Tensor]:
    pairs = [pair for pair in zip(outputs, cotangents, strict=True) if pair[0].requires_grad]
    if not pairs:
        return [torch.zeros_like(each) for each in inputs]
    outputs, cotangents = zip(*pairs, strict=True)
    return torch.autograd.grad(
        outputs, inputs, cotangents, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(computation: Computation, *operands: Tensor) -> tuple[Tensor, ...]:
        root = computation.root
        if computation is root:
            root.run(operands)
        with torch.enable_grad():
            outputs = computation.evaluate([each.detach() for each in operands[len(root.mapped) :]], False)
        return tuple(each.detach().clone() for each in outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.computation, *operands = inputs
        root = ctx.computation.root
        ctx.varies = [True] * len(output)
        if ctx.computation is root:
            ctx.varies = [each.requires_grad for each in root.evaluate([], False)]
        ctx.mark_non_differentiable(
            *(each for each, varies in zip(output, ctx.varies, strict=True) if not varies)
        )
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*operands)
        ctx.save_for_forward(*operands)

    @staticmethod
    @opaque
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        given = [i for i, each in enumerate(cotangents) if each is not None and ctx.varies[i]]
        wanted = _variables(ctx.computation, needed)
        found: dict[int, Tensor] = {}
        if given and wanted:
            derivative = _Derivative(ctx.computation, wanted, given, forward=False)
            gradients = derivative(*ctx.saved_tensors, *(cotangents[i] for i in given))  # type: ignore[arg-type]
            found = dict(zip(wanted, gradients, strict=True))
        return None, *map(found.get, range(len(needed)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        given = _variables(ctx.computation, [each is not None for each in tangents])
        wanted = [i for i, varies in enumerate(ctx.varies) if varies]
        found: dict[int, Tensor] = {}
        if wanted:
            derivative = _Derivative(ctx.computation, given, wanted, forward=True)
            moves = derivative(*ctx.saved_tensors, *(tangents[i] for i in given))  # type: ignore[arg-type]
            found = dict(zip(wanted, moves, strict=True))
        return tuple(map(found.get, range(len(ctx.varies))))

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], computation: Computation, *operands: Tensor
    ) -> tuple[tuple[Tensor, ...], int]:
        mapped, dims = computation.root.mapped, in_dims[1:]
        pairs = list(zip(operands, dims, strict=True))
        if all(dim is None for dim in dims[: len(mapped)]):
            # Only the directions vary, as in jacrev, and the graph takes one at a time.
            rows = (
                computation(*(each if dim is None else each.select(dim, i) for each, dim in pairs))
                for i in range(info.batch_size)
            )
            return tuple(torch.stack(column) for column in zip(*rows, strict=True)), 0

        def in_front(tensor: Tensor, dim: int | None) -> Tensor:
            return tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

        shared = {i for i, each in enumerate(mapped) if not each}
        return computation(*(pair[0] if i in shared else in_front(*pair) for i, pair in enumerate(pairs))), 0


def _variables(computation: Computation, asked: Sequence[bool]) -> list[int]:
    leaves = computation.root.leaves
    return [i for i, wanted in enumerate(asked) if wanted and (i >= len(leaves) or leaves[i].requires_grad)]
