"""What tables and trees share: a temperature, and a reference policy that it draws the players towards."""

import zlib
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpp._problems.checksum import checksum
from torchpp._problems.inputs import as_real_tensor, broadcast_batches
from torchpp._problems.task import Problem
from torchpp._problems.temperature import check_temperature, read_temperature
from torchpp._status import warn_caller
from torchpp.terms._entropy import _check_reference, _log_of_weights

_SIDES = ("row", "column")
_FORMS = ("reference", "log_reference")
REFERENCE_TENSORS = tuple(f"{side}_{form}" for form in _FORMS for side in _SIDES)
"""The names in a `state_dict`. A game has only those that it was given."""
TENSOR_RANKS = {"payoffs": 2, "temperature": 0, **dict.fromkeys(REFERENCE_TENSORS, 1)}
"""For each tensor that a game may hold, how many dimensions follow those of its batch."""

_Sides = tuple[Tensor | None, Tensor | None]


class RegularisedGame(Problem):
    """A zero-sum game that may have a temperature and a reference. Both may be assigned between solves."""

    temperature: Tensor | float | None

    def __init__(self, temperature: object) -> None:
        super().__init__()
        self._hold("temperature", read_temperature(temperature))

    @abstractmethod
    def _strategy_sizes(self) -> Sequence[int]: ...

    @property
    def reference(self) -> _Sides | None:
        """The two players' reference policies, if they were given as probabilities."""
        return self._sides("reference")

    @reference.setter
    def reference(self, value: object) -> None:
        self._set_reference("reference", value)

    @property
    def log_reference(self) -> _Sides | None:
        """The two players' reference policies, if they were given as logarithms."""
        return self._sides("log_reference")

    @log_reference.setter
    def log_reference(self, value: object) -> None:
        self._set_reference("log_reference", value)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        # A module passes an assigned parameter here, and not to the property.
        if name in _FORMS:
            self._set_reference(name, param)
        else:
            super().register_parameter(name, param)

    def _take_reference(self, reference: object, log_reference: object) -> None:
        """A constructor's arguments, once the game knows its shape."""
        if reference is not None and log_reference is not None:
            raise ValueError("Pass reference or log_reference, not both.")
        for form, value in zip(_FORMS, (reference, log_reference), strict=True):
            if value is not None:
                self._require_temperature()
                self._set_reference(form, value)

    def _hold(self, name: str, value: object) -> None:
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def _require_temperature(self) -> None:
        if self.temperature is None:
            raise ValueError(
                "A reference needs a temperature, which weighs the KL divergence from it. "
                "For the Nash equilibrium nearest a policy, pass that policy as the anchor."
            )

    def _set_reference(self, form: str, value: object) -> None:
        """A reference in either form replaces the earlier one."""
        sides = (None, None) if value is None else self._split_reference(form, value)
        for player, side in enumerate(sides):
            if side is not None:
                self._checked_side(form, player, side)
        for name in REFERENCE_TENSORS:
            if hasattr(self, name) and (value is not None or name.partition("_")[2] == form):
                delattr(self, name)
        for owner, side in zip(_SIDES, sides, strict=True):
            if side is not None:
                self._hold(f"{owner}_{form}", side)

    def _split_reference(self, form: str, value: Any) -> _Sides:
        """One tensor for both players is kept whole, since a part of a parameter is no parameter."""
        n, m = self._strategy_sizes()
        if isinstance(value, tuple | list) and len(value) == 2 and not any(map(_is_number, value)):
            row, column = (None if side is None else as_real_tensor(side, form) for side in value)
            for player, side, size in ((0, row, n), (1, column, m)):
                _require_length(side, size, f"{form}[{player}]")
            return row, column
        both = as_real_tensor(value, form)
        if both.shape[-1:] != (n + m,) and not both.shape[-1:] == (n,) == (m,):
            shared = f", one (..., {n}) for both," * (n == m)
            raise ValueError(
                f"{form} has shape {tuple(both.shape)}, but must be a pair of shapes (..., {n}) and "
                f"(..., {m}){shared} or the two joined."
            )
        return both, both

    def _sides(self, form: str) -> _Sides | None:
        row, column = (getattr(self, f"{side}_{form}", None) for side in _SIDES)
        if row is None and column is None:
            return None
        return self._own_part(0, row), self._own_part(1, column)

    def _own_part(self, player: int, tensor: Tensor | None) -> Tensor | None:
        sizes = list(self._strategy_sizes())
        return tensor if tensor is None or tensor.shape[-1] != sum(sizes) else tensor.split(sizes, -1)[player]

    def _checked_side(self, form: str, player: int, tensor: Tensor) -> Tensor:
        name, side = f"{form}[{player}]", self._own_part(player, tensor)
        assert side is not None
        _require_length(side, self._strategy_sizes()[player], name)
        _check_reference(side, name, is_log=form == "log_reference")
        return side

    def _held_references(self) -> dict[str, Tensor]:
        tables: dict[str, Any] = {**self._parameters, **self._buffers}
        return {name: tables[name] for name in REFERENCE_TENSORS if name in tables}

    def _log_weights(self, like: Tensor) -> Tensor | None:
        """The logarithm of both references as they are now, joined, with their graph. Not normalised."""
        if not (held := self._held_references()):
            return None
        self._require_temperature()
        parts = [like.new_zeros(size) for size in self._strategy_sizes()]
        for name, tensor in held.items():
            side, _, form = name.partition("_")
            part = self._checked_side(form, player := _SIDES.index(side), tensor).to(like.device, like.dtype)
            parts[player] = part if form == "log_reference" else _log_of_weights(part)
        batch = broadcast_batches(**{f"reference[{player}]": part for player, part in enumerate(parts)})
        return torch.cat([part.expand(*batch, -1) for part in parts], -1)

    def _checked_temperature(self, anchor: object, like: Tensor) -> Tensor | None:
        t = check_temperature(self.temperature, like)
        if t is not None and anchor is not None:
            warn_caller(
                "A game with a temperature has one equilibrium, so the anchor does not move the answer. "
                "To draw the players towards a policy, give it to the game as reference. "
                "For a warm start, or to set the dtype or the batch, pass it as start.",
                UserWarning,
            )
        return t

    def _regulariser_requires_grad(self) -> bool:
        held = self.temperature, *self._held_references().values()
        return any(isinstance(each, Tensor) and each.requires_grad for each in held)

    def _regulariser_with_graph(self, t: Tensor, batch: torch.Size) -> tuple[Tensor, Tensor | None]:
        """The temperature, of which `t` is the task's copy, and `_log_weights`, both on the flat batch."""
        if isinstance(self.temperature, Tensor):
            t = self.temperature.to(t).expand(batch).reshape(-1, 1)
        return t, flat_weights(self._log_weights(t), batch)

    def _other_checksums(self) -> dict[str, int]:
        """Of the numbers as they were given, since their logarithms differ between devices."""
        sides = (*(self.reference or (None, None)), *(self.log_reference or (None, None)))
        sums = [None if side is None else int(checksum(side.reshape(1, -1))) for side in sides]
        return {"reference": zlib.crc32(repr(sums).encode())} if self._held_references() else {}

    def _regulariser_repr(self) -> str:
        t, text = self.temperature, ", with a reference" * bool(self._held_references())
        if isinstance(t, Tensor):
            if t.ndim or t.is_meta:
                return f", temperature of shape {tuple(t.shape)}{text}"
            t = t.item()
        return text if t is None else f", temperature={t:g}{text}"


def flat_weights(weights: Tensor | None, batch: torch.Size) -> Tensor | None:
    return None if weights is None else weights.expand(*batch, -1).reshape(-1, weights.shape[-1])


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) or getattr(value, "ndim", None) == 0


def _require_length(side: Tensor | None, size: int, name: str) -> None:
    if side is not None and side.shape[-1:] != (size,):
        raise ValueError(f"{name} has shape {tuple(side.shape)}, but must have shape (..., {size}).")
