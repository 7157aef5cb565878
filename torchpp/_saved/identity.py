"""What tells one solve from another. Checkpoints store it, so the same call must always give the same."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchpp._driver.run import Run
from torchpp._problems.task import Problem, Task
from torchpp.methods._base import Method

_SCHEDULES = ("alpha", "beta", "step_length")
_WITHOUT_EFFECT = ("compile",)
_GAME_PARTS = {"points": "the temperature", "forces": "row_minimizes"}
"""All that can differ between games with the same payoffs."""


def identify(problem: Problem, run: Run, *, method_given: bool) -> dict[str, Any]:
    task = run.task
    with run.aside():
        probes, anchor = _probe(task), task.stated_anchor()
    others = problem._other_checksums()
    return {
        **({"checksums": others} if others else {}),
        "shape": [*task.batch_shape, task.anchor.shape[-1]],
        "dtype": str(task.anchor.dtype).removeprefix("torch."),
        "payoffs": problem._checksum(),
        "probes": probes,
        "anchor": anchor,
        "select": run.stopping.select,
        "method": type(run.chosen).__name__,
        "method_given": method_given,
        "settings": _settings(run.chosen),
    }


def difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """Why the two are not the same solve, as a clause."""
    if old["shape"] != new["shape"]:
        shapes = f"{tuple(old['shape'])}, not {tuple(new['shape'])}"
        return f"it is for another problem, with points of shape {shapes}"
    if old["dtype"] != new["dtype"]:
        return f"it is for a problem in {old['dtype']}, not {new['dtype']}"
    if None not in (old["payoffs"], new["payoffs"]) and old["payoffs"] != new["payoffs"]:
        return "it is for another problem: the payoffs differ"
    for name, _ in sorted(old.get("checksums", {}).items() ^ new.get("checksums", {}).items()):
        return f"it is for another problem: the {name} differs"
    if old["select"] != new["select"]:
        return f'it is for select="{old["select"]}", not "{new["select"]}"'
    eps = torch.finfo(new["anchor"].dtype).eps
    for name, part in (("points", "the set or proximal term"), ("forces", "the operator")):
        if not _close(old["probes"][name], new["probes"][name], eps**0.7):
            return f"it is for another problem: {_GAME_PARTS[name] if new['payoffs'] else part} differs"
    if not _close(old["anchor"], new["anchor"], 8 * eps):
        return "it is for another anchor (by default, that of a module player is its present parameters)"
    # The default method may change with the release.
    chosen = old["method_given"] or new["method_given"]
    if chosen and (old["method"], old["settings"]) != (new["method"], new["settings"]):
        return f"it is for the method {_spell(old)}, not {_spell(new)}"
    return None


def _probe(task: Task) -> dict[str, Tensor]:
    """B's resolvent at three fixed points, and F there. The smallest lands inside a simplex."""
    dimension = task.anchor.shape[-1]
    counts = torch.arange(1, dimension + 1, dtype=torch.float64, device="cpu")
    points, forces = [], []
    for shift, size in enumerate((0.3 / dimension, 1.0, 5.0)):
        pattern = (size * (counts.square() + shift).cos()).to(task.anchor).expand_as(task.anchor)
        points.append(task.resolvent(pattern.clone(), torch.full_like(task.anchor[:, :1], size / 4)))
        forces.append(task.operator(points[-1]))
    return {"points": torch.stack(points), "forces": torch.stack(forces)}


def _close(old: Tensor, new: Tensor, share: float) -> bool:
    """Whether each element's vectors differ by no more than `share` of their largest entry."""
    new = new.cpu()
    sizes = old.abs().nan_to_num(0.0, 0.0).amax(-1, keepdim=True)
    if old.ndim == 3:
        # F may cancel to nothing at one probe. Its rounding error there is still that of the others.
        sizes = sizes.maximum(sizes.median(0, keepdim=True).values)
    return bool((((old - new).abs() <= share * sizes) | ~(old.isfinite() | new.isfinite())).all())


def _settings(method: object) -> dict[str, Any]:
    """Only those that are not the default, so that a release may add more."""
    settings: dict[str, Any] = {}
    defaults = {field.name: field.default for field in fields(method)} if is_dataclass(method) else None
    for name in vars(method) if defaults is None else defaults:
        value = getattr(method, name)
        if name in _WITHOUT_EFFECT or (
            defaults and isinstance(value, Real | str | None) and value == defaults[name]
        ):
            continue
        if isinstance(value, Method):
            settings[name] = _spell({"method": type(value).__name__, "settings": _settings(value)})
        elif callable(value) and name in _SCHEDULES:
            settings[name] = f"<{', '.join(_term(value, k) for k in (0, 1, 2, 100))}>"
        elif callable(value):
            settings[name] = "<function>"
        else:
            settings[name] = float(value) if isinstance(value, Real) else str(value)
    return settings


def _term(schedule: Callable[[int], Any], k: int) -> str:
    try:
        return f"{float(schedule(k)):.6g}"
    except LookupError:
        return "none"  # A list of values need not be longer than the run.


def _spell(identity: dict[str, Any]) -> str:
    settings = ", ".join(f"{name}={value}" for name, value in identity["settings"].items())
    return f"{identity['method']}({settings})"
