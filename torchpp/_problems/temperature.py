"""Turn what users pass as a temperature into a checked number or tensor."""

from numbers import Real

import torch
from torch import Tensor

from torchpp._problems.inputs import as_real_tensor
from torchpp._unreadable import is_unreadable


def read_temperature(temperature: object) -> Tensor | float | None:
    """A number stays one, so that `.to()` cannot round it."""
    if temperature is None:
        return None
    if isinstance(temperature, bool | str):
        raise TypeError(f"temperature must be a number or a tensor, not {temperature!r}.")
    given = (
        float(temperature) if isinstance(temperature, Real) else as_real_tensor(temperature, "temperature")
    )
    check_temperature(given, given if isinstance(given, Tensor) else torch.empty(0, dtype=torch.float64))
    return given


def check_temperature(temperature: Tensor | float | None, like: Tensor) -> Tensor | None:
    """A private copy of the temperature as it is now, with the dtype and device of `like`."""
    if temperature is None:
        return None
    t = torch.as_tensor(temperature, dtype=like.dtype, device=like.device).detach().clone()
    if not is_unreadable(t) and not (good := (t > 0) & t.isfinite()).all():
        raise ValueError(
            f"temperature must be positive and finite, not {t[~good].flatten()[0].item():g}. "
            "For a Nash equilibrium leave it out."
        )
    return t
