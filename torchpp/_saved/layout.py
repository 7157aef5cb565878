"""Private states as plain dicts. They change between releases, so each is stored with its layout.

A state is made of named tuples, lists, tensors and plain values. Functions, sparse matrices and frozen
dataclasses are fixed by the problem, and are taken from a fresh state instead of being stored.
A field whose meaning changes must get a new name, so that the layout changes with it.
"""

import sys
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor

from torchpp.methods._base import Remembering


class LayoutError(Exception):
    """The stored state does not fit this release's."""


def encode(value: Any) -> Any:
    """It shares the tensors of `value`, which no method changes in place."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor) and value.layout == torch.strided:
        return value
    if _is_record(type(value)):
        return {
            "record": f"{type(value).__module__}.{type(value).__name__}",
            "fields": dict(zip(value._fields, map(encode, value), strict=True)),
        }
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [encode(item) for item in value]}
    if isinstance(value, Remembering):
        return {"memory": encode(value.memory())}
    if isinstance(value, Tensor) or callable(value) or _is_frozen(value):
        return {"rebuilt": True}
    raise TypeError(f"A state that holds a {type(value).__name__} cannot be saved.")


def decode(stored: Any, fresh: Any) -> Any:
    """`fresh` is what stands in the same place in a state that has just been made, or None."""
    if not isinstance(stored, dict):
        return stored
    if "record" in stored:
        kind, fields = _find(stored["record"]), stored["fields"]
        if list(fields) != list(kind._fields):
            raise LayoutError
        return kind(*(decode(item, getattr(fresh, name, None)) for name, item in fields.items()))
    for name, sequence in (("tuple", tuple), ("list", list)):
        if name in stored:
            others = dict(enumerate(fresh)) if isinstance(fresh, sequence) else {}
            return sequence(decode(item, others.get(i)) for i, item in enumerate(stored[name]))
    if "memory" in stored and isinstance(fresh, Remembering):
        return fresh.recalling(decode(stored["memory"], None))
    if "rebuilt" in stored and fresh is not None:
        return fresh
    raise LayoutError


def signature(encoded: Any) -> str:
    """The names, dtypes and numbers of dimensions in an encoded state."""
    if isinstance(encoded, dict):
        parts = (f"{key}={item if key == 'record' else signature(item)}" for key, item in encoded.items())
        return f"({' '.join(parts)})"
    if isinstance(encoded, list):
        return f"[{' '.join(map(signature, encoded))}]"
    return f"{encoded.dtype}:{encoded.ndim}" if isinstance(encoded, Tensor) else type(encoded).__name__


def _is_record(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields")


def _is_frozen(value: Any) -> bool:
    return is_dataclass(type(value)) and value.__dataclass_params__.frozen


def _find(name: str) -> Any:
    """One of this package's own named tuples. A file can have nothing else imported or called."""
    module, _, attribute = name.rpartition(".")
    kind = vars(sys.modules[module]).get(attribute) if module in sys.modules else None
    if not (module.startswith("torchpp.") and _is_record(kind)):
        raise LayoutError
    return kind
