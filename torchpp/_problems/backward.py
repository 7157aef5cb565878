"""What a problem supplies so that its solution can be differentiated."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchpp._batch import norm
from torchpp._status import ConvergenceWarning


class Solved(NamedTuple):
    """What the backward pass needs of a `Solution`. Vectors are `(batch, d)`."""

    point: Tensor
    v: Tensor
    select: str
    operator_calls: int
    path_end: tuple[Tensor, ...] | None = None
    """A y and v just short of the point, which show the constraints that only the anchor keeps active."""
    duals: Any = None
    """Those of the certificate."""


class Equation(ABC):
    """An r(y) = 0 that fixes the solution, for derivatives beyond the first. Vectors are `(batch, d)`."""

    recorded: tuple[Tensor, ...]
    """r at the solution, as a function of the point and of the data. Then the value, if there is one."""

    @abstractmethod
    def move(self, residual: Tensor) -> Tensor:
        """Newton's move, −(∂r/∂y)⁻¹·residual."""

    @abstractmethod
    def transposed_move(self, vector: Tensor) -> Tensor: ...

    def is_regular(self) -> bool:
        """Whether ∂r/∂y has an inverse."""
        return True


class Pullback(ABC):
    """The transposed derivative of a solution. It holds nothing from the solver's steps."""

    inputs: Sequence[Tensor]
    """Tensors with a graph, through which the solution depends on all that requires grad."""
    first_order_only = (
        "A solve by InteriorPoint, the default for constraints that are rows,",
        "For the others pass method=Newton().",
    )
    """What to name, and to advise, on refusing a second derivative for want of a regular equation."""
    second_order_only = False
    """Whether the equation has a projection whose third derivative autograd would get wrong."""
    on_residual: Callable[[Tensor], None] | None = None
    """Is told how well each element's linear system was solved: the residual over the right side."""

    def equation_at(self, point: Tensor) -> Equation | None:
        """Calls the user's functions at the solution `point`, which has its graph."""
        return None

    def _report_residual(self, residual: Callable[[], Tensor], right: Tensor) -> None:
        if self.on_residual is not None:
            self.on_residual((norm(residual()) / norm(right)).where(right.any(-1, keepdim=True), 0.0))

    @abstractmethod
    def __call__(self, point: Tensor, value: Tensor) -> Sequence[Tensor | None]:
        """The gradient of each input, from those of the point `(batch, d)` and the value `(batch, 1)`.

        A problem with multipliers has those in place of the value, `(batch, k)`.
        """


class Refusal(Pullback):
    """Lets the solve succeed, and fails only if a gradient is asked for."""

    def __init__(self, inputs: Sequence[Tensor], reason: str) -> None:
        self.inputs, self._reason = inputs, reason

    def __call__(self, point: Tensor, value: Tensor) -> Sequence[Tensor | None]:
        raise RuntimeError(self._reason)


def warn_where(mask: Tensor, problem: str) -> None:
    if count := int(mask.sum()):
        place = f" for {count:,} of {mask.numel():,} elements" if mask.numel() > 1 else ""
        warnings.warn(f"The gradient is unreliable{place}: {problem}.", ConvergenceWarning, stacklevel=2)


def warn_of_unused_anchor(along: Tensor) -> None:
    """`along` is the part of the point's gradient that lies along the set of solutions."""
    warn_where(
        (along != 0).any(-1),
        'there are many solutions, and with select="any" the one found is no function of the anchor. '
        'Pass select="nearest"',
    )
