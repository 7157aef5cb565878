"""What `print(solution)` shows."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpp._status import Status

if TYPE_CHECKING:
    from torchpp._driver.records import Solution

_MOST_SHOWN = 8


def describe(solution: "Solution") -> str:
    dtype = str(solution.point.dtype).removeprefix("torch.")
    rows = {
        "status": _statuses(solution.status),
        "point": f"{_entries(solution.point)}, {dtype} on {solution.point.device}",
    }
    for player, strategy in enumerate(solution.strategies or ()):
        if player < _MOST_SHOWN:
            rows[f"strategies[{player}]"] = _entries(strategy)
    if (form := solution._variables) is not None:
        tensors = form.unpacked(solution.variables, "variables")
        rows.update(zip(form.labels("variables")[:_MOST_SHOWN], map(_entries, tensors), strict=False))
    numbers = {
        "value": solution.value,
        "gap": solution.gap,
        "|v|": solution.v.norm(dim=-1),
        "epsilon": solution.epsilon,
        "error_bound": solution.error_bound if solution.error_bound.isfinite().any() else None,
    }
    for name, values in numbers.items():
        if values is not None:
            rows[name] = _range(values, 6 if name == "value" else 2)
    rows["method"] = solution.method
    rows["steps"] = f"{solution.steps:,}"
    rows["operator_calls"] = f"{solution.operator_calls:,}"
    if solution.passes:
        rows["passes"] = f"{solution.passes:,}"
    width = max(map(len, rows))
    return "\n".join([solution.message, *(f"  {name:{width}}  {text}" for name, text in rows.items())])


def _statuses(status: Tensor) -> str:
    if status.ndim == 0:
        return Status(int(status)).name
    codes, counts = status.cpu().unique(return_counts=True)
    pairs = zip(codes.tolist(), counts.tolist(), strict=True)
    return ", ".join(f"{count:,} {Status(code).name}" for code, count in pairs)


def _entries(tensor: Tensor) -> str:
    if tensor.ndim > 1 or tensor.numel() > _MOST_SHOWN:
        return f"shape {tuple(tensor.shape)}"
    listed = ", ".join(f"{entry:.6g}" for entry in tensor.reshape(-1).tolist())
    return f"[{listed}]" if tensor.ndim else listed


def _range(values: Tensor, digits: int) -> str:
    least, most = (f"{end.item():.{digits}g}" for end in torch.aminmax(values.detach()))
    return most if least == most else f"{least} to {most}"
