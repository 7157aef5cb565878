"""Passes over the data. Each gives a mean over all examples, and holds one batch at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchpp._batch import widen
from torchpp._deadline import check_deadline
from torchpp._problems.data.batches import Batch, moved, size_of, tensors_of
from torchpp._problems.data.loaders import FOR_STREAMS, READ_AGAIN, batches_of, check_data, without_padding
from torchpp._ranks import Ranks

Means = Sequence[Tensor | None]
"""None stands for a derivative that autograd finds no path for."""
Scope = Callable[[], AbstractContextManager[object]]

_END = object()
_VMAP: Any = torch._C._parse_dispatch_key("VmapMode")


class Passes:
    """The user's data during one solve."""

    def __init__(self, source: Iterable[Batch]) -> None:
        check_data(source)
        self._source = source
        self.ranks: Ranks | None = None
        self.count = 0
        self.examples: int | None = None
        """This rank's, once a pass has counted them."""
        self.on_pass: Callable[[int], None] | None = None
        """Is told the count after each pass."""
        self.meets_deadlines = False
        """Whether a pass may be refused for lack of time. A solve needs its first certificate in any case."""
        self._has_graph = False

    def spread_over(self, ranks: Ranks) -> None:
        """Before the first pass: take means over the examples of all ranks."""
        self._source, self.ranks = without_padding(self._source), ranks

    def first_tensors(self) -> Iterator[Tensor]:
        """Those of the first batch, which is read only if they are asked for."""
        yield from tensors_of(next(iter(self._source), None))

    def mean(
        self, function: Callable[[Batch, int], Means], like: Sequence[Tensor], scope: Scope = nullcontext
    ) -> Means:
        """Of `function(batch, size)`, whose results are shaped as `like`. It is called inside `scope`."""
        if self.meets_deadlines:
            check_deadline()
        if self.ranks is None:
            totals, examples = self._sums(function, like, scope)
        else:
            totals, examples = _summed(self.ranks, lambda: self._sums(function, like, scope), like)
        if not examples:
            raise ValueError(
                "data is empty: it yielded no example. Check the dataset, and that drop_last=True does not "
                "drop a dataset that is smaller than batch_size."
            )
        self.count += 1
        if self.on_pass is not None:
            self.on_pass(self.count)
        pairs = zip(totals, like, strict=True)
        return [None if total is None else (total / examples).to(model.dtype) for total, model in pairs]

    def _sums(
        self, function: Callable[[Batch, int], Means], like: Sequence[Tensor], scope: Scope
    ) -> tuple[Means, int]:
        """In float64, so that their rounding does not grow with the number of batches."""
        totals: list[Tensor | None] = [None] * len(like)
        examples = 0
        with _outside_vmap():
            batches = batches_of(self._source)
        while True:
            with scope() if self._has_graph else nullcontext():
                if (batch := self._next(batches, like[0])) is _END:
                    self._check_count(examples)
                    return totals, examples
                size = size_of(batch)
                with nullcontext() if self._has_graph else scope():
                    parts = function(batch, size) if size else ()
            for index, part in enumerate(parts):
                if part is not None:
                    part, total = (
                        widen(part if part.layout == torch.strided else part.to_dense()),
                        totals[index],
                    )
                    totals[index] = part * size if total is None else total.add(part, alpha=size)
            examples += size
            del batch

    def _next(self, batches: Iterator[Batch], like: Tensor) -> Batch:
        # The data may itself be something to differentiate for.
        with _outside_vmap(), torch.enable_grad():
            if (batch := next(batches, _END)) is _END:
                return batch
            batch = moved(batch, like)
        if not self.count:
            self._has_graph = self._has_graph or any(each.requires_grad for each in tensors_of(batch))
        return batch

    def _check_count(self, examples: int) -> None:
        before, self.examples = self.examples, self.examples or examples
        if before in (None, examples):
            return
        if not examples:
            raise ValueError(f"data is one-shot: it is empty after its first pass. {READ_AGAIN}")
        raise ValueError(
            f"The data changes between passes: one had {before:,} examples, and another {examples:,}. "
            f"Make each pass yield the same examples, in any order. {FOR_STREAMS}"
        )


def _outside_vmap() -> AbstractContextManager[object]:
    """Autograd's batched backward pass forbids random draws, and with them a shuffle."""
    return torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(_VMAP))


def _summed(ranks: Ranks, own: Callable[[], tuple[Means, int]], like: Sequence[Tensor]) -> tuple[Means, int]:
    """Each rank's `own` sums and count, added up. An error on one rank becomes one on all."""
    if torch._C._dispatch_tls_is_dispatch_key_included(_VMAP):
        # Whoever asked for several rows of a Jacobian at once takes them one by one instead.
        raise RuntimeError("Ranks cannot exchange the tensors of a batched backward pass.")
    with Ranks.all_or_none(ranks):
        totals, examples = own()
    examples, *found = map(sum, zip(*ranks.each(examples, *(t is not None for t in totals)), strict=True))
    parts = (
        widen(torch.zeros_like(model)) if t is None else t for t, model in zip(totals, like, strict=True)
    )
    return [ranks.sum(part) if wanted else None for part, wanted in zip(parts, found, strict=True)], examples
