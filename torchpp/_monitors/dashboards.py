"""What TensorBoard's HParams and Custom Scalars tabs need to know of a run."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from torch.utils.tensorboard.summary import custom_scalars, hparams

from torchpp._monitors.curves import BY_CALLS, ERROR

_SOLVE = {
    "Certificate": {
        "log10 of the best error, by step": ERROR,
        "log10 of the best error, by operator calls": ERROR + BY_CALLS,
    },
    "Residuals and iterates": {
        "log10 of ‖v‖": "log10/v_norm",
        "log10 of ε": "log10/epsilon",
        "log10 of the step gap": "log10/step_gap",
        "log10 of the prox gap": "log10/prox_gap",
    },
}
_TRAINING = {
    "Layers, by forward pass": {
        "share converged": "forward/converged",
        "operator calls": "forward/operator_calls",
        "log10 of the backward residual": "log10/backward_residual",
    }
}
_METRICS = (
    "outcome/converged",
    ERROR,
    "outcome/steps",
    "outcome/operator_calls",
    "outcome/seconds",
    "forward/converged",
    "forward/operator_calls",
)
"""TensorBoard takes its columns from one run, so solves and layers name the same."""


def descriptions(settings: Mapping[str, Any], training: bool) -> list[Any]:
    """Summaries for the start of a run."""
    layout = {
        title: {name: ["Multiline", [f"{tag}$"]] for name, tag in charts.items()}
        for title, charts in (_TRAINING if training else _SOLVE).items()
    }
    dtype = str(settings["dtype"]).removeprefix("torch.")
    values = {
        "method": _spelled(settings["method"]),
        "select": settings["select"],
        "tolerance": float(settings.get("atol") or settings["tol"]),
        "point": f"{(*settings['batch shape'], settings['dimension'])} {dtype} {settings['device']}",
    }
    experiment, session, _ = hparams(values, dict.fromkeys(_METRICS))
    return [custom_scalars(layout), experiment, session]


def _spelled(method: object) -> str:
    """With only the numbers and words that differ from their defaults."""
    changed = []
    for field in fields(method) if is_dataclass(method) else ():
        value = getattr(method, field.name)
        if isinstance(value, int | float | str) and value != field.default:
            changed.append(f"{field.name}={value}")
    return type(method).__name__ + f"({', '.join(changed)})" * bool(changed)
