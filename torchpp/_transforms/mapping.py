"""Turn a problem under vmap into one problem with a larger batch."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchpp._copies import altered
from torchpp._driver.records import Solution
from torchpp._problems.general.game import Game
from torchpp._problems.general.inclusion import Inclusion
from torchpp._problems.matrix.game import MatrixGame
from torchpp._problems.regularised import TENSOR_RANKS
from torchpp._problems.task import Problem, Task
from torchpp._problems.trees.game import TreeGame
from torchpp._problems.variables import Variables
from torchpp._transforms.capture import Substitution
from torchpp.operators._base import Operator


def refusal(what: str) -> RuntimeError:
    return RuntimeError(
        f"torchpp.solve cannot be vmapped over {what}. Give the problem a batch dimension instead."
    )


class Mapped:
    """`tensors` has, by id, each mapped tensor with the vmap's dimension in front. `sample` has none."""

    def __init__(self, tensors: Mapping[int, Tensor], sample: Task) -> None:
        self.tensors, self._sample = tensors, sample
        self.batch = (len(next(iter(tensors.values()))), *sample.batch_shape)

    def problem(self, problem: Problem) -> Problem:
        """For a problem whose operator uses some of the tensors."""
        if isinstance(problem, Inclusion) and problem.F is not None:
            return altered(problem, F=_MappedFunction(problem.F, self, problem._variables))
        if isinstance(problem, Game) and not problem.players.has_modules:
            goals = (altered(goal, function=_MappedFunction(goal.function, self)) for goal in problem.losses)
            return altered(problem, losses=nn.ModuleList(goals))
        if isinstance(problem, MatrixGame) or (
            isinstance(problem, TreeGame) and id(problem.payoffs) not in self.tensors
        ):
            ranks = [(name, rank) for name, rank in TENSOR_RANKS.items() if hasattr(problem, name)]
            return altered(problem, **{name: self._aligned(getattr(problem, name), r) for name, r in ranks})
        raise refusal(
            "a game with a module as a player" if isinstance(problem, Game) else "this kind of game"
        )

    def point(self, point: object, name: str, variables: Variables | None) -> object:
        """An anchor or a start."""
        if point is None or isinstance(point, Solution):
            return point
        if variables is not None and not variables.is_flat(point):
            parts = zip(variables.unpacked(point, name), variables, strict=True)
            return variables.packed([self._aligned(part, len(shape)) for part, shape in parts])
        if isinstance(point, Tensor):
            return self._aligned(point, 1)
        if self._sample.batch_shape and any(id(each) in self.tensors for each in tree_leaves(point)):
            raise refusal(f"an {name} in several parts, if the problem has a batch of its own")
        return torch.utils._pytree.tree_map(lambda each: self.tensors.get(id(each), each), point)

    def batched_start(self) -> Tensor:
        """Tells the batch to a problem whose functions do not."""
        task = self._sample
        return task.unflatten(task.anchor if task.start is None else task.start).expand(*self.batch, -1)

    def _aligned(self, value: Any, rank: int) -> Any:
        if (tensor := self.tensors.get(id(value))) is None:
            return value
        missing = len(self.batch) + rank - tensor.ndim
        return tensor[(slice(None), *[None] * missing)]


class _MappedFunction(Operator):
    def __init__(self, function: Any, mapped: Mapped, variables: Variables | None = None) -> None:
        super().__init__()
        self.function, self._tensors = function, mapped.tensors
        self.dimension = getattr(function, "dimension", None) if isinstance(function, Operator) else None
        rank = len(variables.shapes[0]) if variables and variables.keys is None else 1
        self._add_batch("vmap", (*mapped.batch, *[1] * (rank - 1)))

    def forward(self, *arguments: Any) -> Any:
        def one(arguments: tuple[Any, ...], tensors: list[Tensor]) -> Any:
            with Substitution(dict(zip(self._tensors, tensors, strict=True))):
                return self.function(*arguments)

        try:
            return torch.vmap(one)(arguments, list(self._tensors.values()))
        except RuntimeError as error:
            error.add_note(
                "Under vmap the problem's functions are vmapped too, so they may not branch on their data or "
                "call autograd, as Gradient does. Give the problem a batch dimension instead."
            )
            raise


def with_substitution(
    function: Callable[..., Tensor], stand_ins: Mapping[int, Tensor]
) -> Callable[..., Tensor]:
    """For a function that the backward pass calls, where no substitution is in force."""

    def call(*arguments: Tensor) -> Tensor:
        with Substitution(stand_ins):
            return function(*arguments)

    return call
