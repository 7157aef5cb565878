"""Put arrays on the device and in the precision that the flags ask for."""

import warnings

import torch
from torch import Tensor

from torchpp._cli.terminal import UsageError
from torchpp._files.table import Array


def find_device(name: str, dtype: str) -> torch.device:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Retired device names warn; they are refused below.
            device = torch.device(name)
    except RuntimeError:
        raise UsageError(f"--device {name}: there is no such device. Pass cpu, cuda or cuda:N.") from None
    if device.type == "cpu":
        return device
    present = torch.accelerator.current_accelerator(check_available=True)
    if present is None or present.type != device.type:
        raise UsageError(f"--device {name}: {device.type.upper()} is not available here. Pass --device cpu.")
    count = torch.accelerator.device_count()
    if not 0 <= (device.index or 0) < count:
        raise UsageError(f"--device {name}: the devices here are numbered 0 to {count - 1}.")
    if device.type == "mps" and dtype == "float64":
        raise UsageError(f"--device {name}: MPS has no float64. Pass --dtype float32.")
    return device


def to_tensor(array: Array, source: str, dtype: str, device: torch.device) -> Tensor:
    rounded = torch.from_numpy(array).to(getattr(torch, dtype))
    if not rounded.isfinite().all():
        index = (~rounded.isfinite()).nonzero()[0].tolist()
        entry = f"entry {index}, {array[tuple(index)]:g},"
        raise UsageError(f"{source}: {entry} is too large for {dtype}. Pass --dtype float64.")
    return rounded.to(device)


def to_payoffs(array: Array, source: str, dtype: str, device: torch.device) -> Tensor:
    """As `to_tensor`, but refuse a game that rounding has erased: anything would solve it."""
    payoffs = to_tensor(array, source, dtype, device)
    if (_is_constant(payoffs).cpu() & ~_is_constant(torch.from_numpy(array))).any():
        raise UsageError(f"{source}: in {dtype} the payoffs all round to one value. Pass --dtype float64.")
    return payoffs


def _is_constant(payoffs: Tensor) -> Tensor:
    return payoffs.amax((-2, -1)) == payoffs.amin((-2, -1))
