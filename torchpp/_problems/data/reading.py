"""Give the batch to the parts of an inclusion's F that take one."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchpp._copies import altered
from torchpp._problems.data.batches import Batch
from torchpp.operators._base import Operator, _Function, _Scaled, _Sum, as_operator, is_built_in
from torchpp.operators._gradient import Gradient


class BatchReader(Operator):
    """`F(z, batch)` on the flat point. `flatten` makes that form of a function of the variables alone."""

    def __init__(self, F: Callable[..., Any], flatten: Callable[[Any], Any]) -> None:
        super().__init__()
        self._batch: list[Batch] = []
        self.flat = as_operator(flatten(self._reading(F)))
        if not any(isinstance(part, _GivenBatch) for part in self.flat.modules()):
            raise TypeError(
                f"With data, F must take the batch as its last argument, which {type(F).__name__} does not. "
                "Pass a function F(z, batch), or Gradient(f) for an f(z, batch)."
            )

    def forward(self, z: Tensor, batch: Batch) -> Tensor:
        self._batch.append(batch)
        try:
            force: Tensor = self.flat(z)
            return force
        finally:
            self._batch.pop()

    def _reading(self, F: Any) -> Any:
        """Our other operators, such as a ridge that is added as an `Affine`, stay as they are."""
        if not is_built_in(F):
            return _GivenBatch(F, self._batch)
        match F:
            case Gradient():
                return altered(F, f=_GivenBatch(F.f, self._batch))
            case _Function():
                return altered(F, function=_GivenBatch(F.function, self._batch))
            case _Sum():
                return altered(F, left=self._reading(F.left), right=self._reading(F.right))
            case _Scaled():
                return altered(F, operator=self._reading(F.operator))
        return F


class _GivenBatch(nn.Module):
    def __init__(self, function: Callable[..., Any], batch: list[Batch]) -> None:
        super().__init__()
        self.function, self._batch = function, batch
        self.__name__ = getattr(function, "__name__", type(function).__name__)  # For error messages.

    def forward(self, variables: Any) -> Any:
        return self.function(variables, self._batch[-1])
