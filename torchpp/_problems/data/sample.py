"""A few thousand examples from all over the data, which a method may keep to save passes."""

import torch
from torch import Tensor

from torchpp._problems.data.batches import Batch, map_batch, tensors_of
from torchpp._problems.data.passes import Means, Passes

_MOST_EXAMPLES = 4096
_MOST_BYTES = 2**24
_LEAST_EXAMPLES = 256
_LEAST_RATIO = 8
"""With fewer examples for each one in the sample, its calls cost more than the passes that they save."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples are evenly spread, and unlike a stride they follow no period that the data may have."""


def draw_sample(passes: Passes, like: Tensor) -> Passes | None:
    """In one pass. None if the data is too small to gain, or its examples cannot be taken apart."""

    def everywhere(flag: bool) -> bool:
        return flag if passes.ranks is None else not passes.ranks.any(not flag)

    if passes.examples is None or not everywhere(passes.examples >= _LEAST_RATIO * _LEAST_EXAMPLES):
        return None
    sampler = _Sampler(passes.examples)
    passes.mean(sampler.offer, [like])
    if not everywhere(bool(batches := sampler.batches())):
        return None
    sample = Passes(batches)
    sample.ranks = passes.ranks
    return sample


class _Sampler:
    """Fills during one pass over `examples`. Its batches are no larger than those that it is offered."""

    def __init__(self, examples: int) -> None:
        self._examples, self._wanted = examples, min(_MOST_EXAMPLES, examples // _LEAST_RATIO)
        self._seen = self._waiting = self._batch_size = 0
        self._pieces: list[Batch] = []
        self._batches: list[Batch] = []

    def offer(self, batch: Batch, size: int) -> Means:
        if not self._seen:
            held = sum(tensor.numel() * tensor.element_size() for tensor in tensors_of(batch))
            self._wanted = min(self._wanted, _MOST_BYTES * size // held) if _is_tabular(batch) else 0
        if self._wanted < _LEAST_EXAMPLES:
            return ()
        places = torch.arange(self._seen, self._seen + size, dtype=torch.float64, device="cpu")
        kept = ((places * _GOLDEN).frac() < self._wanted / self._examples).nonzero()[:, 0]
        self._seen, self._batch_size = self._seen + size, max(self._batch_size, size)
        if not len(kept):
            return ()
        piece = map_batch(lambda tensor: tensor.detach()[kept.to(tensor.device)], batch)
        if self._waiting + len(kept) > self._batch_size or not self._fits(piece):
            self._join()
        self._pieces.append(piece)
        self._waiting += len(kept)
        return ()

    def batches(self) -> list[Batch]:
        self._join()
        return self._batches

    def _fits(self, piece: Batch) -> bool:
        """Padded batches differ in width."""
        widths = ([tensor.shape[1:] for tensor in tensors_of(each)] for each in (piece, *self._pieces[:1]))
        return len({tuple(each) for each in widths}) == 1

    def _join(self) -> None:
        if self._pieces:
            columns = zip(*map(tensors_of, self._pieces), strict=True)
            self._batches.append(map_batch(lambda _: torch.cat(next(columns)), self._pieces[0]))
        self._pieces, self._waiting = [], 0


def _is_tabular(batch: Batch) -> bool:
    """Whether it holds nothing but dense tensors with a row for each example."""
    others: list[object] = []
    map_batch(lambda _: None, batch, others.append)
    tensors: list[Tensor] = tensors_of(batch)
    return not others and all(tensor.ndim and tensor.layout == torch.strided for tensor in tensors)
