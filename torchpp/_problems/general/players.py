"""What a game knows of each player: where its strategy lies, and the module that it stands for."""

import copy
import math
from collections.abc import Callable, Sequence
from numbers import Integral
from operator import attrgetter
from typing import TypeAlias, TypeVar

import torch
from torch import Tensor, nn

from torchpp.sets._base import ProximalTerm
from torchpp.sets._box import Box
from torchpp.sets._checks import as_shape

Entry: TypeAlias = ProximalTerm | int | tuple[int, ...] | nn.Module | tuple[nn.Module, ProximalTerm] | None
Result = TypeVar("Result")


class Player(nn.Module):
    """One entry of a game's `sets`."""

    def __init__(self, entry: Entry, name: str) -> None:
        super().__init__()
        self.name = name
        self.term: ProximalTerm | None
        self.module: nn.Module | None
        self.shape: tuple[int, ...] | None = None
        self.layout: dict[str, torch.Size] = {}
        match entry:
            case None:
                self.module, self.term = None, None
            case ProximalTerm():
                self.module, self.term, self.shape = None, entry, entry.event_shape
            case nn.Module():
                self._adopt(entry, None)
            case (nn.Module() as module, ProximalTerm() as term) if not isinstance(module, ProximalTerm):
                self._adopt(module, term)
            case Integral() | () | (Integral(), *_):
                self.module, self.term, self.shape = None, None, as_shape(entry, name)  # type: ignore[arg-type]
            case _:
                raise TypeError(
                    f"{name} must be a set, a proximal term, a shape, None, a module or a pair "
                    f"(module, set), not {type(entry).__name__}."
                )

    def _adopt(self, module: nn.Module, term: ProximalTerm | None) -> None:
        self.module, self.term = module, term
        self.layout = {key: weight.shape for key, weight in module.named_parameters() if weight.requires_grad}
        count = sum(shape.numel() for shape in self.layout.values())
        if not count:
            raise ValueError(f"{self.name}: the {type(module).__name__} has no parameter that requires grad.")
        if term is not None and term.dimension not in (None, count):
            raise ValueError(
                f"{self.name}: the module has {count} trainable numbers, "
                f"but its set has dimension {term.dimension}."
            )
        self.shape = (count,)

    def weights(self) -> list[Tensor]:
        """The parameters that are the strategy."""
        return [] if self.module is None else [attrgetter(key)(self.module) for key in self.layout]

    def as_weights(self, strategy: Tensor) -> list[Tensor]:
        shapes = self.layout.values()
        pieces = strategy.split([shape.numel() for shape in shapes])
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def sized_term(self, shape: tuple[int, ...]) -> ProximalTerm:
        """The player's term, with the definite size that a block of a product needs."""
        if self.term is None:
            return Box(-math.inf, math.inf, shape=shape)
        if self.term.event_shape is not None:
            return self.term
        # A shallow copy shares the tensors, and leaves the caller's term fit for any length.
        term = copy.copy(self.term)
        term.event_shape = shape
        return term

    def default_anchor(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        if self.module is not None:
            return torch.cat([weight.detach().flatten().to(like) for weight in self.weights()])
        term = self.sized_term(shape)
        centre = term._flat_centre(like.new_zeros(*term.batch_shape, math.prod(shape)))
        return centre.reshape((*term.batch_shape, *shape))


class Players(nn.Module):
    def __init__(self, sets: Sequence[Entry], name: str = "sets[{}]") -> None:
        super().__init__()
        self.each = [Player(entry, name.format(index)) for index, entry in enumerate(sets)]
        owners: dict[int, str] = {}
        for index, player in enumerate(self.each):
            self.add_module(str(index), player)
            for weight in player.weights():
                if (owner := owners.setdefault(id(weight), player.name)) != player.name:
                    raise ValueError(f"{owner} and {player.name} share a parameter. Each needs its own.")
        self.has_modules = bool(owners)

    def play(self, strategies: Sequence[Tensor], function: Callable[..., Result]) -> Result:
        """Call `function` with each strategy, or with the player's module holding it as parameters."""
        if not self.has_modules:
            return function(*strategies)
        # Buffers are copied, so that the caller's running statistics stay as they are.
        stand_ins: dict[Tensor, Tensor] = {}
        arguments: list[object] = []
        for player, strategy in zip(self.each, strategies, strict=True):
            arguments.append(strategy if player.module is None else player.module)
            if player.module is not None:
                stand_ins.update({buffer: buffer.clone() for buffer in player.module.buffers()})
                stand_ins.update(zip(player.weights(), player.as_weights(strategy), strict=True))
        # Each slot is named once. Torch's own tying does not restore a layer that has two names.
        tensors = {
            key: stand_ins[tensor]
            for prefix, layer in self.named_modules()
            for members in (layer.named_parameters, layer.named_buffers)
            for key, tensor in members(prefix, recurse=False, remove_duplicate=False)
            if tensor in stand_ins
        }
        return torch.func.functional_call(self, tensors, (function, *arguments), tie_weights=False)

    def forward(self, function: Callable[..., Result], *arguments: object) -> Result:
        return function(*arguments)
