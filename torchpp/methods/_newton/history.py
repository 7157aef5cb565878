"""What Anderson's acceleration keeps from one cheap step to the next."""

from typing import Self

from torchpp._batch import _map_tensors
from torchpp._linalg.anderson import Differences
from torchpp.methods._base import Remembering


class AndersonHistory(Remembering):
    def __init__(self) -> None:
        self.differences: Differences | None = None
        """None before the first step, and after an interruption that keeps nothing."""

    def interrupt(self, *, keep: bool) -> None:
        self.differences = self.differences.interrupted() if keep and self.differences else None

    def memory(self) -> Differences | None:
        return _map_tensors(lambda tensor: tensor.clone(), self.differences)

    def recalling(self, memory: Differences | None) -> Self:
        self.differences = memory
        return self
