"""One batched call for all the like blocks of a product."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchpp.sets._base import ProximalTerm
from torchpp.sets._constraints import join
from torchpp.sets._simplex import Simplex


@dataclass(frozen=True)
class Stack:
    """Like terms. Their blocks are consecutive from `start`, or else are listed there by an index."""

    terms: list[ProximalTerm]
    start: int
    width: int

    def blocks(self, vector: Tensor) -> Tensor:
        """`(k, ..., width)`. With k in front, the terms' own batch dimensions broadcast as they did."""
        count = len(self.terms)
        part = vector.narrow(-1, self.start, count * self.width)
        return part if count == 1 else part.unflatten(-1, (count, self.width)).movedim(-2, 0)


class Stacks:
    """The blocks of a vector, grouped by the kind of their terms. It keeps no values of parameters.

    With `pad`, simplices of similar sizes form one group, whose short blocks are filled up with −∞.
    """

    def __init__(self, terms: Sequence[ProximalTerm], *, pad: bool) -> None:
        known = {term: (_kind(term, pad), cast(int, term.dimension)) for term in dict.fromkeys(terms)}
        groups: dict[Hashable, list[tuple[ProximalTerm, range]]] = {}
        end = 0
        for term in terms:
            kind, size = known[term]
            groups.setdefault(object() if kind is None else kind, []).append((term, range(end, end + size)))
            end += size
        self._batch_rank = max(len(term.batch_shape) for term in known)
        self._stacks: list[Stack] = []
        order: list[int] = []
        for group in groups.values():
            width = max(len(block) for _, block in group)
            self._stacks.append(Stack([term for term, _ in group], len(order), width))
            for _, block in group:
                order += block
                order += [end] * (width - len(block))
        self._dimension, self._padded = end, len(order) > end
        self._order = None if order == list(range(end)) else order
        self._indices: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def apply(self, function: Callable[..., Tensor], *vectors: Tensor, values: bool = True) -> Tensor:
        """Join `function(term, *blocks)` over the blocks. Without `values` it reads no parameter."""
        rank = max(self._batch_rank * values, *(vector.ndim - 1 for vector in vectors))
        grouped = [self._grouped(vector[(None,) * (rank + 1 - vector.ndim)]) for vector in vectors]
        answers = []
        for stack in self._stacks:
            term = _stacked(stack.terms, rank, vectors[0]) if values else stack.terms[0]
            answer = function(term, *map(stack.blocks, grouped))
            answers.append(answer if len(stack.terms) == 1 else answer.movedim(0, -2).flatten(-2))
        joined = join(answers, -1)
        return joined if self._order is None else joined.index_select(-1, self._index(joined.device)[1])

    def _grouped(self, vector: Tensor) -> Tensor:
        if self._padded:
            vector = torch.nn.functional.pad(vector, (0, 1), value=-math.inf)
        return vector if self._order is None else vector.index_select(-1, self._index(vector.device)[0])

    def _index(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The coordinates in the order of the groups, and each coordinate's place in that order."""
        if device not in self._indices:
            # Autograd could not save an index that was made in inference mode.
            with torch.inference_mode(False):
                order = torch.tensor(self._order, device=device)
                self._indices[device] = order, order.argsort()[: self._dimension]
        return self._indices[device]


def _inner_terms(term: ProximalTerm) -> Iterator[tuple[str, ProximalTerm]]:
    return ((name, inner) for name, inner in term._modules.items() if isinstance(inner, ProximalTerm))


def _kind(term: ProximalTerm, pad: bool = False) -> Hashable | None:
    """Equal for terms that one call can serve. None for a user's term, which gets only its own block."""
    parts = term.modules() if term._modules else (term,)
    if any(isinstance(part, ProximalTerm) and part._user_defined for part in parts):
        return None
    ranks = term._event_ranks()
    if ranks is None:
        return term
    size: Hashable = term.event_shape
    if pad and type(term) is Simplex and len(term.event_shape) == 1:
        # The longest of each class is 8, 32, 128, ..., so that padding at most quadruples a long block.
        size = max((term.event_shape[0] - 1).bit_length() // 2, 1)
    shapes = tuple((name, getattr(term, name).shape) for name in ranks)
    return term._name, size, shapes, tuple(_kind(inner) for _, inner in _inner_terms(term))


def _stacked(terms: list[ProximalTerm], batch_rank: int, like: Tensor) -> ProximalTerm:
    """One term whose first batch dimension runs over `terms`. Gradients reach their own tensors."""
    first = terms[0]
    if all(term is first for term in terms):
        return first
    stacked = object.__new__(type(first))
    fields: dict[str, Any] = vars(stacked)
    fields.update(vars(first), _batch_shapes={})
    for name, rank in cast(dict[str, int], first._event_ranks()).items():
        tensor = _stack_parameter(terms, name, like)
        fields[name] = tensor = tensor[(slice(None), *(None,) * (1 + batch_rank + rank - tensor.ndim))]
        stacked._batch_shapes[name] = tensor.shape[: 1 + batch_rank]
    for name, _ in _inner_terms(first):
        fields[name] = _stacked([getattr(term, name) for term in terms], batch_rank, like)
    return stacked


def _stack_parameter(terms: list[ProximalTerm], name: str, like: Tensor) -> Tensor:
    # A module's own attribute look-up would cost more than the projection.
    tensors = [term._buffers[name] if name in term._buffers else getattr(term, name) for term in terms]
    try:
        tensor = torch.stack(cast(list[Tensor], tensors))
    except RuntimeError:
        # Literals may lie on another device than tensors, and a tensor may have been replaced.
        tensor = torch.stack(torch.broadcast_tensors(*(term._read(name, like) for term in terms)))
    return tensor.to(like.device, non_blocking=like.is_cuda)
