"""Games of many like players, whose losses come from one call."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchpp._problems.data.batches import Batch
from torchpp._problems.general.game import Game, Loss, Shapes, _Goal, _Gradients
from torchpp._problems.general.players import Entry, Players
from torchpp._problems.inputs import as_real_tensor
from torchpp.operators._autograd import check_loss, partials
from torchpp.sets._base import ConvexSet, ProximalTerm
from torchpp.sets._box import Box, NonNegative
from torchpp.sets._checks import as_size


class VectorizedGame(Game):
    """What `Game.vectorized` returns."""

    def __init__(
        self,
        loss: Loss,
        set: Entry | Sequence[ProximalTerm],
        players: int,
        shared: ConvexSet | None,
        data: Iterable[Batch] | None,
    ) -> None:
        players = as_size(players, "players")
        listed = isinstance(set, tuple | list | nn.ModuleList) and len(set) > 0
        if listed and all(isinstance(entry, ProximalTerm) for entry in cast(Any, set)):
            sets = list(cast(Any, set))
            if len(sets) != players:
                raise ValueError(f"set lists {len(sets)} sets for {players} players. Give one, or one each.")
        else:
            sets = [set] * players
        super().__init__([loss] * players, sets, shared=shared, data=data)

    def _players(self, sets: Sequence[Entry]) -> Players:
        alike = all(entry is sets[0] for entry in sets)
        players = Players(sets[:1], "set") if alike else Players(sets, "set[{}]")
        if players.has_modules:
            raise TypeError("set must be a set, a proximal term or a shape. Modules play only in Game(...).")
        first = players.each[0]
        for player in players.each:
            if player.shape != first.shape:
                raise ValueError(
                    f"Every player needs the same shape, but {first.name} has {first.shape} and "
                    f"{player.name} has {player.shape}. Use Game(losses, sets) for unlike players."
                )
        if alike:
            players.each *= len(sets)
        return players

    def _goals(self, losses: Sequence[Loss]) -> list[_Goal]:
        return [_PlayerLosses(losses[0], "loss", {})]

    def forward(self, point: Tensor) -> Tensor:
        F = _OwnGradients(self, self._shapes(None, None))
        F.check_next_call = False
        return self._evaluated(F, point)

    def _operator(self, shapes: Shapes) -> _Gradients:
        return _OwnGradients(self, shapes)

    def _shapes(self, anchor: object, start: object) -> Shapes:
        count, shape = len(self.players.each), self.players.each[0].shape
        for name, point in (("anchor", anchor), ("start", start)):
            if shape is None and self._is_per_player(point):
                given = (as_real_tensor(entry, name) for entry in cast(Any, point) if entry is not None)
                shape = next((tuple(entry.shape[-1:]) for entry in given), None)
            elif shape is None and getattr(point, "shape", ())[-2:-1] == (count,):
                shape = (cast(Any, point).shape[-1],)
        if shape is None:
            raise ValueError(
                "set does not tell the shape of a strategy. Give it one, as in NonNegative(3) or "
                f"NonNegative(()) for a single number, or pass an anchor of shape (..., {count}, n)."
            )
        return [shape] * count

    def _constraints(self, shapes: Shapes) -> ProximalTerm | None:
        """The same two bounds for everyone are one box, which projects in one call."""
        players = self.players.each
        box = players[0].term
        alike = type(box) in (Box, NonNegative) and all(player is players[0] for player in players)
        if self.shared is not None or not (alike and isinstance(box, Box)) or box.lower.ndim + box.upper.ndim:
            return super()._constraints(shapes)
        whole = copy.copy(box)
        whole.event_shape = (len(shapes) * math.prod(shapes[0]),)
        return whole

    def _fill_in(self, point: Any, F: _Gradients) -> object:
        """Also take the players' strategies stacked, as the loss gets them."""
        stacked = (len(F.shapes), *F.shapes[0])
        shape = tuple(getattr(point, "shape", ()))
        if shape[-len(stacked) :] == stacked and shape[-1] != F.dimension:
            return point.reshape(*shape[: -len(stacked)], math.prod(stacked))
        return super()._fill_in(point, F)


class _PlayerLosses(_Goal):
    def _checked(self, loss: object, z: Tensor, arguments: Sequence[object]) -> Tensor:
        own = cast(Tensor, arguments[0])
        if isinstance(loss, Tensor) and loss.shape != own.shape[: z.ndim]:
            raise ValueError(
                f"loss returned shape {tuple(loss.shape)} for strategies of shape {tuple(own.shape)}, but "
                f"must return one number for each player: shape {tuple(own.shape[: z.ndim])}. Sum over a "
                "strategy's own dimensions only; for a batch of games, pass an anchor with the batch's shape."
            )
        return check_loss(loss, own.reshape(*own.shape[: z.ndim], -1), self.name)


class _OwnGradients(_Gradients):
    check_next_call = True

    def _joined(self, batch: tuple[Batch, ...], z: Tensor, create_graph: bool) -> Tensor:
        # Two views, so that the gradient follows one of them and the Jacobian both.
        stacked = *z.shape[:-1], len(self.shapes), *self.shapes[0]
        own, joint = z.view(stacked), z.view(stacked)
        losses = self.game.losses[0](z, (own, joint, *batch))
        (gradient,) = partials(losses, [own], create_graph)
        if gradient is None:
            raise ValueError(
                "loss does not depend on own, its first argument, as far as autograd sees. "
                "Check the arguments' order, and remove any detach() or item()."
            )
        if self.check_next_call and not torch.compiler.is_compiling():
            self.check_next_call = False
            _refuse_cross_terms(losses, own)
        return gradient.reshape(z.shape)


def _refuse_cross_terms(losses: Tensor, own: Tensor) -> None:
    """The gradient of the summed losses would silently be that of another game, such as a cartel."""
    for parity in (0, 1):
        weights = torch.zeros_like(losses)
        weights[..., parity::2] = 1
        (gradient,) = torch.autograd.grad(losses, own, weights, retain_graph=True)
        if (gradient[weights == 0].abs() > 0).any():
            raise ValueError(
                "A player's loss depends on another player's entry of own. Read the others' strategies from "
                "joint, the second argument: a total is joint.sum(dim, keepdim=True) - joint + own."
            )
