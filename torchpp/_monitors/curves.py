"""The numbers that are logged for a report, by tag."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchpp._batch import norm
from torchpp._driver.records import Report
from torchpp._status import Status

BY_CALLS = "_by_calls"
"""Is in the tags whose step is the number of operator calls."""
ERROR = "accuracy/log10_error"
"""TensorBoard opens on its groups in alphabetical order."""
_GAPS = ("iterates/step_gap", "iterates/prox_gap")


def report_numbers(report: Report, best_error: Tensor | None = None) -> dict[str, float]:
    curves = {
        "certificate/v_norm": norm(report.v),
        "certificate/epsilon": report.epsilon,
        "certificate/duality_gap": report.gap,
        "iterates/step_gap": report.step_gap,
        "iterates/prox_gap": report.prox_gap,
        "iterates/anchor_distance": report.anchor_distance,
        "iterates/step_length": report.step_length,
        "best_error": best_error,
        "scale": report.scale,
    }
    summary = _extremes({tag: curve for tag, curve in curves.items() if curve is not None})
    eps = torch.finfo(report.v.dtype).eps
    rounding = eps * (summary.pop("scale", [1.0])[0] or 1.0)
    numbers = {ERROR: log10(summary.pop("best_error")[-1], rounding)} if "best_error" in summary else {}
    for tag, (least, median, greatest) in summary.items():
        numbers[tag] = least if tag == "iterates/step_length" else greatest
        if report.status.ndim:
            numbers[f"{tag}_median"] = median
        if tag in _GAPS or tag.startswith("certificate/"):
            numbers[f"log10/{tag.rpartition('/')[2]}"] = log10(greatest, eps if tag in _GAPS else rounding)
    if report.passes:
        numbers["data/passes"] = report.passes
    if report.status.ndim and best_error is not None:
        numbers["certificate/share_converged"] = (report.status == Status.CONVERGED).float().mean().item()
    return numbers


def log10(value: float, zero: float) -> float:
    """An exact zero is drawn at `zero`. To leave it out would end the best curve at its last poor point."""
    return math.log10(zero if value <= 0 else value)


def by_calls(numbers: Mapping[str, float]) -> dict[str, float]:
    return {
        ERROR + BY_CALLS if tag == ERROR else tag.replace("/", f"{BY_CALLS}/"): number
        for tag, number in numbers.items()
        if tag == ERROR or tag.startswith("log10/")
    }


def _extremes(curves: Mapping[str, Tensor]) -> dict[str, list[float]]:
    """The least, the median and the greatest of each curve that is not all NaN, in one transfer."""
    values = torch.stack([curve.flatten() for curve in curves.values()])
    if values.shape[-1] == 1:
        rows = [row * 3 for row in values.tolist()]
    else:
        # NaN sorts last. `nanquantile` would make NaN of an infinite value's neighbours too.
        ordered, last = values.sort(-1).values, ((~values.isnan()).sum(-1) - 1).clamp(min=0)
        picked = ordered.gather(-1, torch.stack([0 * last, last // 2, (last + 1) // 2, last], -1)).tolist()
        rows = [[least, (lower + upper) / 2, greatest] for least, lower, upper, greatest in picked]
    return {tag: row for tag, row in zip(curves, rows, strict=True) if not math.isnan(row[0])}
