"""The operator z ↦ the mean of F(z, batch) over all examples."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchpp._batch import norm
from torchpp._problems.data.batches import Batch, fingerprint
from torchpp._problems.data.captured import StandIns
from torchpp._problems.data.derivatives import POINT, Summand, with_graph
from torchpp._problems.data.loaders import FOR_STREAMS
from torchpp._problems.data.passes import Means, Passes
from torchpp._problems.data.sample import draw_sample
from torchpp.operators._base import Operator
from torchpp.operators._tape import CallCounter
from torchpp.sets._checks import check_output

_ROUNDINGS = 16
"""Of one example's term: how much two orders of summation may differ by."""
CHANGING_DATA = (
    "The data changes between passes, as it does with random augmentation, or with drop_last=True and "
    "shuffling. Augment once or with a fixed seed for each example, and keep the last batch. " + FOR_STREAMS
)
NOT_A_MEAN = (
    "The operator depends on how the examples fall into batches, so shuffling changes it. Return a mean of "
    "one term for each example: not a sum, nor a mean within a group, and with batch normalisation in eval()."
)


class DataMean(Operator):
    """It lasts for one solve and its backward pass.

    Args:
        on_batch: Takes the point and a batch.
        passes: The data.
        signs: Gives ±1 for each coordinate of a point, if F is these times the gradient of one function.
    """

    def __init__(
        self, on_batch: Operator, passes: Passes, signs: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        super().__init__()
        self.on_batch, self.passes, self.signs = on_batch, passes, signs
        self.follows_captured = False
        """Whether the graph leads to the tensors that F captures. A solve needs only that to the point."""
        self._captured: list[Tensor] | None = None
        self._known: deque[tuple[Tensor, Tensor]] = deque(maxlen=3)
        """The last pairs (z, F(z)). Methods and tests often ask for one again."""
        self._fingerprint: int | None = None
        self._samples: list[Passes | None] = []

    def forward(self, z: Tensor) -> Tensor:
        point = z.detach().clone()
        if self.follows_captured and self._captured is None and torch.is_grad_enabled():
            value = self._find_captured(point)
        else:
            value = self._value(point)
        if not torch.is_grad_enabled():
            return value.clone()
        arguments = [z, *(self._captured or ())]
        signs = None if self.signs is None else self.signs(point)
        summand = Summand(self.passes, self.force, signs, arguments, [POINT, range(1, len(arguments))])
        return cast(Tensor, with_graph(summand, [value.clone()])[0])

    def force(self, z: Tensor, batch: Batch) -> Tensor:
        return check_output(self.on_batch(z.clone(), batch), z, "The operator F")

    @torch.no_grad()
    def _value(self, z: Tensor) -> Tensor:
        for point, value in self._known:
            if point.shape == z.shape and torch.equal(point, z):
                return value
        if self._fingerprint is None:
            value, _, self._fingerprint = self._survey(z)
        else:
            value = self._mean(self.passes, z)
        self._known.append((z, value))
        return value

    def sample(self, like: Tensor) -> Callable[[Tensor], Tensor] | None:
        """F on a sample in memory, if the data is large enough to gain by one. The first call draws it."""
        if not self._samples:
            self._samples.append(draw_sample(self.passes, like))
        return None if self._samples[0] is None else partial(self._mean, self._samples[0])

    def _mean(self, passes: Passes, z: Tensor) -> Tensor:
        return cast(Tensor, passes.mean(lambda batch, _: [self.force(z, batch)], [z])[0])

    @torch.no_grad()
    def _find_captured(self, z: Tensor) -> Tensor:
        if not self.passes.count:
            self._value(z)
        stand_ins, found = StandIns([], [z]), dict[int, Tensor]()

        def noting(batch: Batch, size: int) -> Means:
            with torch.enable_grad():
                force = self.force(z, batch)
            found.update((id(tensor), tensor) for tensor in stand_ins.sources(force)[0])
            return [force.detach()]

        (value,) = self.passes.mean(noting, [z], stand_ins.for_batch)
        self._captured = list(found.values())
        return cast(Tensor, value)

    def _survey(self, z: Tensor) -> tuple[Tensor, Tensor, int]:
        """F(z), about the norm of one example's term, and the data's fingerprint."""
        hashes = z.new_zeros((), dtype=torch.int64)

        def measured(batch: Batch, size: int) -> Means:
            hashes.add_(fingerprint(batch, z))
            force = self.force(z, batch)
            return [force, norm(force) * size**0.5]

        value, term = cast(list[Tensor], self.passes.mean(measured, [z, z[..., :1]]))
        ranks = self.passes.ranks
        return value, term, int(hashes if ranks is None else ranks.sum(hashes))

    @torch.no_grad()
    def variation(self, z: Tensor, force: Tensor, allowed: Tensor) -> tuple[Tensor, str | None]:
        """Where another pass gives more than `allowed` off `force`, and why. None blames F's own noise."""
        value, term, hashed = self._survey(z)
        self.passes.meets_deadlines = True
        change, rounding = norm(value - force), _ROUNDINGS * torch.finfo(z.dtype).eps * term
        if hashed != self._fingerprint:
            # That alone is no fault, as padding to the longest example of each batch shows.
            self._known = deque(maxlen=0)
            return change.isfinite() & (change > rounding), CHANGING_DATA
        varies = change.isfinite() & (change > allowed + rounding)
        return varies, NOT_A_MEAN if varies.any() and not self._is_random(z, allowed) else None

    def _is_random(self, z: Tensor, allowed: Tensor) -> bool:
        def change(batch: Batch, size: int) -> Means:
            return [norm(self.force(z, batch) - self.force(z, batch))]

        return bool((cast(Tensor, self.passes.mean(change, [z[..., :1]])[0]) > allowed / 2).any())


@dataclass
class DataCalls(CallCounter):
    """The calls of a task whose operator is `data`."""

    data: DataMean = field(kw_only=True)
