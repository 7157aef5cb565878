"""The envelope of every saved file: a plain dict with its kind, its version and a digest of the rest."""

import hashlib
import io
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchpp import __version__


def pack(kind: str, version: int, contents: Mapping[str, Any]) -> bytes:
    """`contents` holds dicts, lists, tensors, strings, numbers and None."""
    record = {"format": f"torchpp {kind}", "version": version, "release": __version__, **contents}
    record = map_tensors(lambda tensor: tensor.detach().cpu(), record)
    buffer = io.BytesIO()
    torch.save({**record, "sha256": _digest(record)}, buffer)
    return buffer.getvalue()


def unpack(data: bytes, kind: str, newest: int) -> dict[str, Any]:
    """The record, on the CPU. A `ValueError` gives the cause as a clause, for the caller to complete."""
    record = _load(data, kind)
    found = record.get("format") if isinstance(record, dict) else None
    if not (isinstance(found, str) and found.startswith("torchpp ")):
        raise ValueError(f"it is not a torchpp {kind}")
    if found != f"torchpp {kind}":
        raise ValueError(f"it is a {found}, not a {kind}")
    version = record.get("version")
    if isinstance(version, int) and version > newest:
        raise ValueError(
            f"it has format version {version}, from torchpp {record.get('release')}, "
            f"and this release reads up to version {newest}, so torchpp needs an upgrade"
        )
    # torch.load does not test the archive's own checksums.
    stated = record.pop("sha256", None)
    try:
        intact = stated == _digest(record)
    except (TypeError, RuntimeError):
        intact = False
    if not intact:
        raise ValueError("it is damaged: its contents do not match their checksum")
    return record


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: map_tensors(function, item) for key, item in value.items()}
    if isinstance(value, list):
        return [map_tensors(function, item) for item in value]
    return function(value) if isinstance(value, Tensor) else value


def _load(data: bytes, kind: str) -> Any:
    if not data:
        raise ValueError("it is empty")
    if not data.startswith(b"PK\x03\x04"):
        raise ValueError(f"it is not a torchpp {kind}, or its beginning is damaged")
    try:
        with warnings.catch_warnings(), torch.inference_mode(False):
            warnings.simplefilter("ignore")
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True, mmap=False)
    except MemoryError:
        raise
    except pickle.UnpicklingError:
        raise ValueError("it is damaged, or holds pickled objects, which are never loaded") from None
    except Exception:  # A broken archive raises a dozen kinds.
        raise ValueError(f"it is damaged or cut short, or is not a torchpp {kind}") from None


def _digest(record: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(record):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[Any]:
    """Part of every stored format: the bytes for a value must never change."""
    if isinstance(value, dict):
        yield f"dict {len(value)};".encode()
        for key in sorted(value):
            yield from _pieces(key)
            yield from _pieces(value[key])
    elif isinstance(value, list):
        yield f"list {len(value)};".encode()
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, Tensor):
        yield f"{value.dtype} {list(value.shape)};".encode()
        yield value.contiguous().numpy().tobytes()
    elif value is None or type(value) in (bool, int, float, str):
        yield f"{value!a};".encode()
    else:
        raise TypeError(f"A {type(value).__name__} cannot be saved.")
