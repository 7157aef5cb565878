"""Put arrays on the device and in the precision that the flags ask for."""

import warnings
from argparse import Namespace

import numpy as np
import torch
from torch import Tensor

from torchpp import MatrixGame, TreeGame
from torchpp._cli.terminal import UsageError
from torchpp._files import Contents, FileTable
from torchpp._files.anchor import Anchor
from torchpp._files.table import Array, Entries
from torchpp._load import to_game
from torchpp._problems.task import Problem


def place_game(
    contents: Contents, source: str, reference: Anchor | None, options: Namespace
) -> MatrixGame | TreeGame:
    device = find_device(options.device, options.dtype)
    if options.dtype != "float64":
        _check_rounding(contents, source, options.dtype)
    if not isinstance(contents, FileTable) and options.select == "max-entropy":
        raise UsageError(f"{source}: --select max-entropy is only for a table, and this is a game tree.")
    try:
        game = to_game(contents, options.row_minimizes, temperature=options.temperature)
    except ValueError as error:
        raise UsageError(f"{source}: {error}") from error
    game = game.to(device, getattr(torch, options.dtype))
    try:
        # It stays in float64, where a tiny probability does not become a ban.
        game.reference = reference
    except (ValueError, TypeError, OverflowError) as error:
        raise UsageError(f"--reference: {error}") from error
    return game


def place_anchor(anchor: Anchor, game: Problem, options: Namespace) -> Tensor:
    if not isinstance(anchor, list):
        return _rounded(anchor, "--anchor", options.dtype).to(next(game.buffers()).device)
    assert isinstance(game, TreeGame)  # Only a tree's anchor is read as behaviour.
    try:
        return game.plan(anchor)
    except (ValueError, TypeError, OverflowError) as error:
        raise UsageError(f"{options.anchor}: {error}") from error


def find_device(name: str, dtype: str) -> torch.device:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Retired device names warn; they are refused below.
            device = torch.device(name)
    except RuntimeError:
        raise UsageError(f"--device {name}: there is no such device. Pass cpu, cuda or cuda:N.") from None
    if device.type == "cpu":
        return device
    backend = getattr(torch, device.type, None)
    if backend is None or not (hasattr(backend, "device_count") and backend.is_available()):
        raise UsageError(f"--device {name}: {device.type.upper()} is not available here. Pass --device cpu.")
    count = backend.device_count()
    if not 0 <= (device.index or 0) < count:
        raise UsageError(f"--device {name}: the devices here are numbered 0 to {count - 1}.")
    if device.type == "mps" and dtype == "float64":
        raise UsageError(f"--device {name}: MPS has no float64. Pass --dtype float32.")
    return device


def _rounded(array: Array, source: str, dtype: str, *, name_entry: bool = True) -> Tensor:
    rounded = torch.from_numpy(array).to(getattr(torch, dtype))
    if not rounded.isfinite().all():
        index = (~rounded.isfinite()).nonzero()[0].tolist()
        entry = f"{f'entry {index}' if name_entry else 'a payoff'}, {array[tuple(index)]:g},"
        raise UsageError(f"{source}: {entry} is too large for {dtype}. Pass --dtype float64.")
    return rounded


def _check_rounding(contents: Contents, source: str, dtype: str) -> None:
    """Refuse a game that overflows, or that rounding erases: anything would solve it."""
    payoffs = contents.payoffs
    is_dense = isinstance(contents, FileTable) and not isinstance(payoffs, Entries)
    if isinstance(payoffs, Entries):
        has_zeros = len(payoffs.values) < payoffs.shape[0] * payoffs.shape[1]
        payoffs = np.append(payoffs.values, [0.0] * has_zeros)
    payoffs = np.atleast_2d(payoffs)
    rounded = _rounded(payoffs, source, dtype, name_entry=is_dense)
    if (_is_constant(rounded) & ~_is_constant(torch.from_numpy(payoffs))).any():
        raise UsageError(f"{source}: in {dtype} the payoffs all round to one value. Pass --dtype float64.")


def _is_constant(payoffs: Tensor) -> Tensor:
    return payoffs.amax((-2, -1)) == payoffs.amin((-2, -1))
