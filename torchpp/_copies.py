"""A module with some attributes changed, which leaves the caller's as it is."""

import copy
from typing import TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)


def altered(module: Module, **attributes: object) -> Module:
    """A shallow copy. It shares the tables of tensors that it leaves alone, so `.to()` reaches both."""
    twin = copy.copy(module)
    state = vars(twin)
    for name, value in attributes.items():
        if isinstance(value, nn.Module):
            state.pop(name, None)
            state["_modules"] = {**state["_modules"], name: value}
        elif table := next((table for table in ("_parameters", "_buffers") if name in state[table]), None):
            state[table] = {**state[table], name: value}
        else:
            state["_modules"] = {key: child for key, child in state["_modules"].items() if key != name}
            state[name] = value
    return twin
