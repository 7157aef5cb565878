"""A problem bound to an anchor, with its batch flattened: all that a method sees."""

from abc import ABC, abstractmethod
from enum import Enum, IntEnum
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchpp._problems.backward import Pullback, Solved
from torchpp._problems.data.mean import DataCalls, DataMean
from torchpp._problems.variables import Variables
from torchpp._ranks import Ranks
from torchpp.operators._tape import CallCounter


class Triple(NamedTuple):
    """The paper's (y, v, ε), with v in the ε-enlargement of F + B at y."""

    y: Tensor
    v: Tensor
    epsilon: Tensor

    @classmethod
    def exact(cls, y: Tensor, v: Tensor) -> Self:
        return cls(y, v, torch.zeros_like(y[:, :1]))


class Claim(NamedTuple):
    """What a method offers at a check, for the task to certify."""

    triple: Triple
    distance_bound: Tensor | None = None
    """The distance from the anchor to the method's cuts."""
    witness: Tensor | None = None
    """Σ tᵢ·yᵢ, if the cuts were combined with weights tᵢ. A game recomputes the bound from this alone."""
    step_length: Tensor | None = None
    """The step of the resolvent that v came from: v carries its rounding error divided by this."""
    trusted: bool = True
    """False if the triple rests on the user's word: their inner solver, or their constant."""
    duals: Any = None
    """Multipliers and an active set, from which a task with rows makes the triple."""


def default_tol(dtype: torch.dtype) -> float:
    return 1e-8 if dtype == torch.float64 else 1e-5


class Accuracy(IntEnum):
    """What a task has found on testing a point whose error is small enough to end a solve."""

    UNPROVEN = 0
    ROUNDED = 1
    """Rounding keeps the point from passing."""
    PROVEN = 2


class Certificate(NamedTuple):
    """A claim as checked on the user's data, in the user's units."""

    triple: Triple
    error: Tensor
    """What must fall below the tolerance: the duality gap, or max(‖v‖, ε)."""
    scale: Tensor
    rounding: Tensor
    """The error that rounding alone can explain."""
    distance_bound: Tensor
    witness: Tensor | None = None
    value: Tensor | None = None
    gap: Tensor | None = None
    shortfall: Tensor | None = None
    """Where the anchor does not select: at most how much more entropy the wanted solution has."""
    accuracy: Tensor | None = None
    """An `Accuracy`, where a small `error` alone proves nothing."""
    duals: Any = None


class Candidates(NamedTuple):
    wanted: Tensor
    """The elements to test."""
    small: Tensor
    """Where the error meets the tolerance, and is not merely within rounding."""
    last: Tensor
    """Where no better point will follow."""
    tol: Tensor | None
    """None if the tolerance is absolute."""


class Kind(Enum):
    """The kinds of problem that a method may fit, as an error names them."""

    INCLUSION = "an Inclusion or a Game"
    CONSTRAINED = "an Inclusion or a Game whose constraints are rows"
    MATRIX = "a matrix game"
    SPLIT = "a game that is split by rows"
    SMOOTH = "a game with a temperature"
    MAX_ENTROPY = 'a game with select="max_entropy"'
    TREE = "a TreeGame"
    SMOOTH_TREE = "a TreeGame with a temperature"


class Request(NamedTuple):
    """What a problem must know of a solve to choose its task."""

    nearest: bool
    rows: bool | None
    """Whether the user's method keeps constraints as rows; None if the method is ours to choose."""


class Task(ABC):
    anchor: Tensor
    start: Tensor | None
    batch_shape: torch.Size
    calls: CallCounter

    @property
    @abstractmethod
    def kind(self) -> Kind: ...

    @abstractmethod
    def operator(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def resolvent(self, z: Tensor, step: Tensor) -> Tensor: ...

    @abstractmethod
    def project_to_domain(self, z: Tensor) -> Tensor:
        """The projection on the paper's C, where F may be called."""

    @abstractmethod
    def short_step(self) -> Tensor:
        """A guess at 1/L, which may be too long."""

    @abstractmethod
    def claim_at(self, z: Tensor) -> Claim:
        """A claim for a point of the set close to z, which needs no method."""

    @abstractmethod
    def certify(self, claim: Claim) -> Certificate: ...

    @property
    def data(self) -> DataMean | None:
        """F, if it is a mean over data."""
        return self.calls.data if isinstance(self.calls, DataCalls) else None

    @property
    def passes(self) -> int:
        """Over the data, so far."""
        return 0 if self.data is None else self.data.passes.count

    def first_claim(self) -> Claim | None:
        """For the first check, where `claim_at` the anchor or the start would cost too much."""
        return None

    def stated_anchor(self) -> Tensor:
        """What tells this solve from another. `anchor` may stand in for it where it selects nothing."""
        return self.anchor

    def multipliers(self, certificate: Certificate) -> Tensor | None:
        """All of them as `(batch, k)`, if the certificate holds any."""
        return None

    def name_multipliers(self, flat: Tensor | None, point: Tensor, v: Tensor) -> Any:
        """`Solution.multipliers`, with the graph of the arguments. These have the user's batch shape."""
        return None

    def claim_from(self, y: Tensor, v: Tensor) -> Claim:
        """A claim for an earlier answer y. Its v is only a hint, as the problem may have changed."""
        return self.claim_at(y)

    def remeasure(self, y: Tensor, wanted: Tensor) -> bool:
        """Estimate the scale again at the `wanted` points. Returns whether certificates may have changed."""
        return False

    def confirm(self, certificate: Certificate, candidates: Candidates) -> Certificate:
        """Test the points that could end the solve, and fill in `accuracy`."""
        return certificate

    def distance_if_nearest(self, certificate: Certificate, tol: Tensor) -> Tensor | None:
        """For when the cuts fall short: a bound where the point is the nearest solution, and else NaN."""
        return None

    def modulus(self) -> Tensor | None:
        """F's modulus of strong monotonicity, `(batch, 1)`, if it is known to be positive for any element."""
        return None

    def withdraw_modulus(self) -> None:  # noqa: B027
        """The calls of F have contradicted it."""

    def is_unique(self) -> bool:
        """Whether every element is known to have one solution, so that there is none to select."""
        return False

    def estimates(self) -> list[Any]:
        """What the task has found out during the solve, for a checkpoint."""
        return []

    def recall(self, estimates: list[Any]) -> None:  # noqa: B027
        """Take back what `estimates` gave."""

    def has_operator(self) -> bool:
        return True

    def is_variational_inequality(self) -> bool:
        """Whether B's resolvent is a projection."""
        return True

    def jacobian_if_affine(self) -> Tensor | None:
        return None

    def subset(self, index: Tensor) -> Self | None:
        """The task on fewer elements; None if the operator needs its whole batch."""
        return None

    def recentred(self) -> Self:
        """The same inclusion, split so that F has a smaller Lipschitz constant."""
        return self

    def strategies(self, point: Tensor) -> tuple[Tensor, ...] | None:
        """Each player's part of `point`, which has the user's batch shape."""
        return None

    def unflatten(self, z: Tensor) -> Tensor:
        return z.reshape(*self.batch_shape, z.shape[-1])


class Problem(nn.Module, ABC):
    _may_grow: ClassVar[bool] = False
    """Whether a start may have fewer actions than the problem."""
    _ranks: Ranks | None = None
    """The processes that hold the problem between them, and solve it in step."""
    _variables: Variables | None = None
    """The form of the variables, if the user has given one."""

    def _stated(self, point: Tensor) -> Any:
        """A flat point in the form that anchors and starts have."""
        variables = self._variables
        return variables.split(point) if variables and point.shape[-1] == variables.dimension else point

    def _checksum(self) -> int | None:
        """Of the payoffs, where they are stored."""
        return None

    def _other_checksums(self) -> dict[str, int]:
        """By name, those of data that neither the operator nor the resolvent would show."""
        return {}

    @abstractmethod
    def _task(self, anchor: object, start: object) -> Task:
        """Check the data as it is now, and bind it to the user's anchor and start."""

    def _task_for(self, anchor: object, start: object, request: Request) -> Task:
        """The task that suits the solve, if the problem has more than one."""
        return self._task(anchor, start)

    def _modulus_holder(self, task: Task) -> Task:
        """The task that knows F's modulus: `task`, or one that it wraps."""
        return task

    def _error_bound(self, task: Any, certificate: Certificate) -> Tensor | None:
        """At most how far the certificate's point is from the solution; None if nothing is known."""
        return None

    def _pullback(self, task: Any, answer: Solved, anchor: object) -> Pullback | None:
        """The backward pass of a solve of `task` from the user's `anchor`; None if nothing requires grad."""
        raise NotImplementedError
