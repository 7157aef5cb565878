"""Sources of batches: the checks that need no pass, and the ways to read a `DataLoader`."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
    default_collate,
)

from torchpp._problems.data.batches import Batch

FOR_STREAMS = "For data that is never the same twice, train with torchpp.optim, which gives no certificate."
PASS_DATA = "If it draws batches, pass the loader as data=, and take the batch as its last argument."
READ_AGAIN = (
    "A solve reads the data many times. Pass a DataLoader, a list of batches, or an object whose __iter__ "
    "begins anew at each call."
)


def check_data(data: object) -> None:
    name = type(data).__name__
    if isinstance(data, Tensor | np.ndarray):
        raise TypeError(f"data must yield batches, but is one {name}. Pass its chunks, as in X.split(256).")
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        raise TypeError(
            f"data must yield batches, but is a {name}. Pass DataLoader(dataset, batch_size=256)."
        )
    if isinstance(data, Iterator):
        raise TypeError(f"data is a one-shot iterator ({name}), which is empty after one pass. {READ_AGAIN}")
    if isinstance(data, str | bytes | Mapping) or not (isinstance(data, Iterable) or _is_sequence(data)):
        raise TypeError(f"data must be an iterable of batches, such as a DataLoader, not {name}.")
    if isinstance(data, DataLoader):
        _check_sampling(data)


def _is_sequence(data: object) -> bool:
    return hasattr(data, "__getitem__") and isinstance(data, Sized)


def _samplers(loader: DataLoader[Any]) -> tuple[Any, Any]:
    """That of the examples, and the one that the loader draws from."""
    outer = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    return outer.sampler if isinstance(outer, BatchSampler) else outer, outer


def _check_sampling(loader: DataLoader[Any]) -> None:
    sampler, outer = _samplers(loader)
    if not isinstance(sampler, RandomSampler | SubsetRandomSampler | WeightedRandomSampler):
        return
    if not isinstance(sampler, SubsetRandomSampler):
        population = sampler.weights if isinstance(sampler, WeightedRandomSampler) else sampler.data_source
        if sampler.replacement or (len(population) and len(sampler) % len(population)):
            raise ValueError(
                f"The data changes between passes: its {type(sampler).__name__} draws other examples "
                f"each time. Use shuffle=True, and put any weights in the loss. {FOR_STREAMS}"
            )
    if isinstance(outer, BatchSampler) and outer.drop_last and (left := len(sampler) % outer.batch_size):
        raise ValueError(
            f"The data changes between passes: with shuffling, drop_last=True leaves out another {left:,} of "
            "the examples each time. Pass drop_last=False; a short last batch gets its due weight."
        )


def batches_of(data: Iterable[Batch]) -> Iterator[Batch]:
    """One pass. A plain loader would stack the rows of a `TensorDataset` one by one, several times slower."""
    if (
        type(data) is DataLoader
        and type(dataset := data.dataset) is TensorDataset
        and data.batch_sampler is not None
        and data.collate_fn is default_collate
        and not (data.num_workers or data.pin_memory)
        and all(tensor.layout == torch.strided for tensor in dataset.tensors)
    ):
        drawn = (torch.as_tensor(rows, device="cpu") for rows in data.batch_sampler)
        return ([_rows(tensor, rows) for tensor in dataset.tensors] for rows in drawn)
    return iter(data)


def _rows(tensor: Tensor, rows: Tensor) -> Tensor:
    return tensor.index_select(0, rows.where(rows >= 0, rows + len(tensor)).to(tensor.device))


def without_padding(data: Iterable[Batch]) -> Iterable[Batch]:
    """A `DistributedSampler` repeats its first examples at the end, until all ranks have equally many."""
    if not isinstance(data, DataLoader):
        return data
    sampler, outer = _samplers(data)
    if not isinstance(sampler, DistributedSampler):
        return data
    own = len(range(sampler.rank, len(cast(Sized, sampler.dataset)), sampler.num_replicas))
    if own >= len(sampler):
        return data
    # A loader refuses to have its sampler set. Its persistent workers would keep the old one.
    twin, name = copy.copy(data), "sampler" if data.batch_sampler is None else "batch_sampler"
    vars(twin).update({name: _FirstIndices(outer, own), "_iterator": None})
    return twin


class _FirstIndices:
    """What a sampler of indices, or of lists of them, yields up to its `count`th index."""

    def __init__(self, sampler: Iterable[Any], count: int) -> None:
        self._sampler, self._count = sampler, count

    def __iter__(self) -> Iterator[Any]:
        left = self._count
        for drawn in self._sampler:
            if left > 0:
                yield drawn[:left] if isinstance(drawn, list) else drawn
            left -= len(drawn) if isinstance(drawn, list) else 1
