"""A `Solution` as a plain dict, alone in a file or inside a checkpoint."""

import os
from pathlib import Path
from typing import Any

import torch

from torchpp._driver.records import Solution
from torchpp._files.atomic import write_atomically
from torchpp._monitors.folders import location
from torchpp._problems.variables import Variables
from torchpp._saved.container import map_tensors, pack, unpack

VERSION = 1

_AS_THEY_ARE = (
    "point",
    "converged",
    "status",
    "message",
    "v",
    "epsilon",
    "scale",
    "distance_bound",
    "anchor",
    "value",
    "gap",
    "steps",
    "operator_calls",
    "method",
)


def to_plain(solution: Solution) -> dict[str, Any]:
    record = {name: getattr(solution, name) for name in _AS_THEY_ARE}
    record["strategies"] = None if solution.strategies is None else list(solution.strategies)
    record["log_dir"] = None if solution.log_dir is None else str(solution.log_dir)
    record["multipliers"] = _nested(solution.multipliers, list)
    record["error_bound"] = solution.error_bound
    record["passes"] = solution.passes
    record["witness"] = solution._witness
    record["shape"] = solution._variables and _listed(solution._variables)
    return record


def from_plain(record: dict[str, Any], device: torch.device | str) -> Solution:
    record = map_tensors(lambda tensor: tensor.to(device), record)
    return Solution(
        **{name: record[name] for name in _AS_THEY_ARE},
        strategies=None if record["strategies"] is None else tuple(record["strategies"]),
        log_dir=None if record["log_dir"] is None else location(record["log_dir"]),
        multipliers=_nested(record.get("multipliers"), tuple),
        error_bound=record.get("error_bound"),
        passes=record.get("passes", 0),
        _witness=record["witness"],
        _variables=None if record.get("shape") is None else Variables.of(record["shape"]),
    )


def _listed(variables: Variables) -> Any:
    shape = variables.packed([list(each) for each in variables])
    return list(shape) if isinstance(shape, tuple) else shape


def _nested(multipliers: Any, sequence: type) -> Any:
    if isinstance(multipliers, tuple | list):
        return sequence(_nested(part, sequence) for part in multipliers)
    return multipliers


def save_solution(solution: Solution, path: str | os.PathLike[str]) -> None:
    write_atomically(Path(path).expanduser(), pack("solution", VERSION, to_plain(solution)))


def load_solution(path: str | os.PathLike[str], device: torch.device | str) -> Solution:
    data = Path(path).expanduser().read_bytes()
    try:
        record = unpack(data, "solution", VERSION)
    except ValueError as error:
        raise ValueError(f"Cannot load a solution from {os.fspath(path)!r}: {error}.") from None
    return from_plain(record, device)
