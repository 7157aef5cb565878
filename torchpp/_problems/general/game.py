"""Games given by each player's loss."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchpp._problems.backward import Pullback, Solved
from torchpp._problems.data.batches import Batch
from torchpp._problems.data.loaders import check_data
from torchpp._problems.data.mean import DataMean
from torchpp._problems.data.passes import Passes
from torchpp._problems.general.game_task import GameTask, split_strategies
from torchpp._problems.general.inclusion import PROJECTING, Inclusion, pullback_from
from torchpp._problems.general.players import Entry, Players
from torchpp._problems.general.task import InclusionTask
from torchpp._problems.inputs import as_real_tensor, solving_model, tensors_in
from torchpp._problems.task import Problem, Request, Task
from torchpp.operators._autograd import check_loss, differentiate, partials
from torchpp.operators._base import Operator
from torchpp.sets._base import ConvexSet, ProximalTerm
from torchpp.sets._intersection import Intersection
from torchpp.sets._product import Product
from torchpp.terms import SeparableSum

Loss = Callable[..., Tensor]
Shapes = list[tuple[int, ...]]


class Game(Problem):
    """The game in which player i minimises `losses[i](*strategies)` over its own strategy.

    The players' gradients, joined, must be a monotone map; `check_monotone` searches for evidence against.

    Args:
        losses: For each player, a smooth function or module that gets every strategy, each of shape
            `(..., *shape)`, and returns one number for each batch element.
        sets: For each player, one of these. A set. A proximal term, which is added to its loss. A shape, or
            None for a vector as long as its anchor: no constraint. A module, or a pair (module, set): the
            strategy is its trainable parameters, and the losses get the module with those in place.
        shared: A set that the joined strategies must lie in. The answer is the variational equilibrium, at
            which all players face the same multipliers.
        data: Batches that can be gone through again, such as a `DataLoader`. Each loss then gets one as its
            last argument and returns the mean over it, and the game is that of the means over all examples.

    Example:
        ```python
        import torchpp
        from torchpp.sets import NonNegative

        losses = [lambda x, y: x * (x + y - 9), lambda x, y: y * (x + y - 9)]
        print(torchpp.solve(torchpp.Game(losses, [NonNegative(()), NonNegative(())])).point)  # (3, 3)
        ```
    """

    __module__ = "torchpp"
    data: Iterable[Batch] | None = None  # For the games that release 0.1.0 pickled.

    def __init__(
        self,
        losses: Sequence[Loss],
        sets: Sequence[Entry],
        *,
        shared: ConvexSet | None = None,
        data: Iterable[Batch] | None = None,
    ) -> None:
        super().__init__()
        if data is not None:
            check_data(data)
        self.data = data
        losses, sets = _per_player(losses, "losses"), _per_player(sets, "sets")
        if len(losses) != len(sets):
            raise ValueError(f"There are {len(losses)} losses and {len(sets)} sets. Give one each a player.")
        if not (shared is None or isinstance(shared, ConvexSet)):
            raise TypeError(f"shared must be a set or None, not {type(shared).__name__}.")
        self.players = self._players(sets)
        self.losses = nn.ModuleList(self._goals(losses))
        self.shared = shared
        if shared is not None:
            for player in self.players.each:
                if not (player.term is None or isinstance(player.term, ConvexSet)):
                    raise ValueError(f"shared goes only with sets, but {player.name} is a proximal term.")
            if all(player.shape is not None for player in self.players.each):
                self._constraints(self._shapes(None, None))

    @staticmethod
    def saddle(
        f: Loss,
        sets: Sequence[Entry],
        *,
        shared: ConvexSet | None = None,
        data: Iterable[Batch] | None = None,
    ) -> "Game":
        """min over x, max over y of f(x, y), for f convex in x and concave in y.

        It is the game with losses f and −f, at one call of f for both. `sets` has one entry for x and one
        for y. A proximal term counts against its own player. With `data` it is called as `f(x, y, batch)`.
        """
        if len(_per_player(sets, "sets")) != 2:
            raise ValueError(f"sets must have two entries, for x and for y, not {len(sets)}.")
        return _Saddle([f, f], sets, shared=shared, data=data)

    @staticmethod
    def vectorized(
        loss: Loss,
        set: Entry | Sequence[ProximalTerm],
        players: int,
        *,
        shared: ConvexSet | None = None,
        data: Iterable[Batch] | None = None,
    ) -> "Game":
        """The game of many like players, at one call of `loss` for all.

        Args:
            loss: `loss(own, joint) -> (..., players)`. Both arguments are `(..., players, *shape)`, with
                equal values. Player i minimises entry i over its part of `own`, with `joint` held fixed.
            set: Each player's set, proximal term or shape; or a list of sets or terms of one shape.
            players: The number of players.
            shared: A set that the joined strategies must lie in.
            data: Batches, of which `loss` gets one as its last argument.

        Example:
            ```python
            import torchpp
            from torchpp.sets import NonNegative

            game = torchpp.Game.vectorized(lambda x, y: x * (y.sum(-1, True) - y + x - 9), NonNegative(()), 8)
            print(torchpp.solve(game).point)  # 1 for each
            ```
        """
        from torchpp._problems.general.vectorized import VectorizedGame  # It subclasses Game.

        return VectorizedGame(loss, set, players, shared, data)

    def forward(self, point: Tensor) -> Tensor:
        """The game's operator F: each player's gradient of their own loss, at the joined strategies."""
        return self._evaluated(self._operator(self._shapes(None, None)), point)

    def _evaluated(self, F: "_Gradients", point: Tensor) -> Tensor:
        if (mean := self._mean(F)) is None:
            return F(point)
        mean.follows_captured = True
        return mean(point)

    def _mean(self, F: "_Gradients") -> DataMean | None:
        if self.data is None:
            return None
        return DataMean(F, Passes(self.data), F.signs if self._has_one_function() else None)

    def _has_one_function(self) -> bool:
        return len(cast(_Goal, self.losses[0]).signs) == len(self.players.each)

    def load_strategies(self, strategies: Sequence[Tensor]) -> None:
        """Copy `solution.strategies` into the parameters of the players that are modules."""
        players = self.players.each
        if not self.players.has_modules:
            raise ValueError("No player is a module, so there is nothing to load. Read solution.strategies.")
        if not isinstance(strategies, Sequence) or len(strategies) != len(players):
            raise TypeError(f"Pass solution.strategies: a tensor for each of the {len(players)} players.")
        modules = [index for index, player in enumerate(players) if player.module is not None]
        for index in modules:
            given, wanted = strategies[index], players[index].shape
            if not isinstance(given, Tensor) or given.shape != wanted:
                raise ValueError(f"strategies[{index}] must be a tensor of shape {wanted}.")
        with torch.no_grad():
            for index in modules:
                player = players[index]
                for weight, value in zip(player.weights(), player.as_weights(strategies[index]), strict=True):
                    weight.copy_(value)

    def _goals(self, losses: Sequence[Loss]) -> list["_Goal"]:
        return [_Goal(loss, f"losses[{index}]", {index: 1}) for index, loss in enumerate(losses)]

    def _players(self, sets: Sequence[Entry]) -> Players:
        return Players(sets)

    def _operator(self, shapes: Shapes) -> "_Gradients":
        return _Gradients(self, shapes)

    def _shapes(self, anchor: object, start: object) -> Shapes:
        """Each player's shape. One that its set does not tell is read from the anchor or the start."""
        players, shapes = self.players.each, []
        for index, player in enumerate(players):
            shape = player.shape
            for name, point in (("anchor", anchor), ("start", start)):
                if shape is None and self._is_per_player(point) and cast(Any, point)[index] is not None:
                    shape = tuple(as_real_tensor(cast(Any, point)[index], name).shape[-1:]) or None
            if shape is None:
                raise ValueError(
                    f"{player.name} does not tell the length of its strategy. Give it a shape, as in "
                    "NonNegative(3), or pass anchor with one vector for each player."
                )
            shapes.append(shape)
        return shapes

    def _is_per_player(self, point: object) -> bool:
        return isinstance(point, tuple | list) and len(point) == len(self.players.each)

    def _constraints(self, shapes: Shapes) -> ProximalTerm | None:
        """B, on the joined strategies."""
        players, dimension = self.players.each, sum(map(math.prod, shapes))
        if self.shared is not None and self.shared.dimension not in (None, dimension):
            raise ValueError(
                f"shared has dimension {self.shared.dimension}, but the joined strategies have {dimension}."
            )
        if all(player.term is None for player in players):
            return self.shared
        terms = [player.sized_term(shape) for player, shape in zip(players, shapes, strict=True)]
        sets = [term for term in terms if isinstance(term, ConvexSet)]
        if len(sets) < len(terms):
            return SeparableSum(*terms)
        return Product(*sets) if self.shared is None else Intersection(Product(*sets), self.shared)

    def _task(self, anchor: object, start: object) -> InclusionTask:
        return cast(InclusionTask, self._task_for(anchor, start, PROJECTING))

    def _task_for(self, anchor: object, start: object, request: Request) -> Task:
        shapes = self._shapes(anchor, start)
        F = self._operator(shapes)
        anchor, start = self._anchor(anchor, F), self._fill_in(start, F)
        problem = Inclusion(F, self._constraints(shapes))
        is_free = self._has_one_function() and self.shared is None and self.players.each[0].term is None
        make_task = partial(GameTask, shapes=shapes, free=math.prod(shapes[0]) if is_free else None)
        return problem._bind(anchor, start, shapes, make_task, request, self._mean(F))

    def _pullback(self, task: Any, answer: Solved, anchor: object) -> Pullback | None:
        F = cast(_Gradients, getattr(task, "plain", task).F if task.data is None else task.data.on_batch)
        with torch.set_grad_enabled(answer.select == "nearest"):
            anchor = self._anchor(anchor, F)
        return pullback_from(anchor, F.shapes, task, answer)

    def _anchor(self, anchor: object, F: "_Gradients") -> object:
        """A module's default is its present parameters, which B knows nothing of."""
        by_player = anchor is None and self.players.has_modules
        return self._fill_in([None] * len(F.shapes) if by_player else anchor, F)

    def _fill_in(self, point: Any, F: "_Gradients") -> object:
        """Put each player's default where a point given player by player has None."""
        if not self._is_per_player(point) or all(entry is not None for entry in point):
            return point
        like = solving_model([*F._given_tensors(), *tensors_in(point)])
        return tuple(
            player.default_anchor(shape, like) if entry is None else entry
            for player, shape, entry in zip(self.players.each, F.shapes, point, strict=True)
        )


class _Saddle(Game):
    def _goals(self, losses: Sequence[Loss]) -> list["_Goal"]:
        return [_Goal(losses[0], "f", {0: 1, 1: -1})]


def _per_player(entries: Any, name: str) -> list[Any]:
    if not isinstance(entries, tuple | list | nn.ModuleList):
        raise TypeError(f"{name} must be a list with one entry a player, not {type(entries).__name__}.")
    if not len(entries):
        raise ValueError(f"{name} is empty: a game needs at least one player.")
    return list(entries)


class _Goal(nn.Module):
    """A function, with a sign for each player who moves on it: 1 to minimise it and −1 to maximise it."""

    def __init__(self, function: Loss, name: str, signs: dict[int, int]) -> None:
        super().__init__()
        if isinstance(function, ProximalTerm) or not callable(function):
            raise TypeError(f"{name} must be a function or a module, not {type(function).__name__}.")
        self.function, self.name, self.signs = function, name, signs

    def forward(self, z: Tensor, arguments: Sequence[object]) -> Tensor:
        try:
            loss = self.function(*arguments)
        except Exception as error:
            given = [tuple(a.shape) if isinstance(a, Tensor) else type(a).__name__ for a in arguments]
            error.add_note(f"Raised by {self.name}, called with {given} in {z.dtype}.")
            raise
        return self._checked(loss, z, arguments)

    def _checked(self, loss: object, z: Tensor, arguments: Sequence[object]) -> Tensor:
        return check_loss(loss, z, self.name)


class _Gradients(Operator):
    _name = "Game"

    def __init__(self, game: Game, shapes: Shapes) -> None:
        super().__init__()
        self.game, self.shapes = game, shapes
        self.dimension = sum(map(math.prod, shapes))

    def forward(self, z: Tensor, *batch: Batch) -> Tensor:
        self._check_point(z)
        if z.ndim > 1 and self.game.players.has_modules:
            raise ValueError(
                "A module holds one strategy, so a game with a module as a player cannot have a batch. "
                f"The batch shape here is {tuple(z.shape[:-1])}."
            )
        return differentiate(partial(self._joined, batch), z)

    def signs(self, z: Tensor) -> Tensor:
        """For a game of one function: 1 for the coordinates that minimise it, and −1 for the others."""
        signs = cast(_Goal, self.game.losses[0]).signs
        return torch.cat([z.new_full((math.prod(shape),), signs[i]) for i, shape in enumerate(self.shapes)])

    def _joined(self, batch: tuple[Batch, ...], z: Tensor, create_graph: bool) -> Tensor:
        strategies = split_strategies(z, self.shapes)

        def joined(*arguments: object) -> Tensor:
            blocks = []
            for goal in cast(Sequence[_Goal], self.game.losses):
                found = partials(
                    goal(z, (*arguments, *batch)), [strategies[i] for i in goal.signs], create_graph
                )
                for (index, sign), gradient in zip(goal.signs.items(), found, strict=True):
                    if gradient is None:
                        raise ValueError(
                            f"{goal.name} does not depend on the strategy of player {index}, as far as "
                            "autograd sees. Check the players' order, and remove any detach() or item()."
                        )
                    blocks.append((gradient if sign > 0 else -gradient).reshape(*z.shape[:-1], -1))
            return torch.cat(blocks, -1)

        return self.game.players.play(strategies, joined)
