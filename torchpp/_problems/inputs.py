"""Turn what users pass as payoffs, anchors and starts into checked tensors."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchpp._problems.task import Task
from torchpp._problems.variables import Variables, ends_in
from torchpp.sets._checks import as_tensor

Parts = Sequence[tuple[int, ...]] | Variables | None
"""The shapes that a point splits into, if they are known."""


def as_real_tensor(data: object, name: str) -> Tensor:
    """A floating-point tensor. Integers and Python numbers become float64."""
    if hasattr(data, "tocsr"):
        raise TypeError(f"{name}: sparse matrices are not supported. Pass {name}.toarray().")
    tensor = as_tensor(data, name)
    if tensor.layout != torch.strided:
        raise TypeError(f"{name}: sparse tensors are not supported. Pass {name}.to_dense().")
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, not {tensor.dtype}.")
    return tensor if tensor.is_floating_point() else tensor.to(torch.float64)


def require_finite(tensor: Tensor, name: str) -> None:
    if tensor.is_meta or tensor.numel() == 0 or torch.stack(tensor.aminmax()).isfinite().all():
        return
    cell = (~tensor.isfinite()).nonzero()[0].tolist()
    entry = tensor[tuple(cell)].item()
    advice = f" To forbid an action use {math.copysign(1e9, entry):.0e}." * (
        name == "payoffs" and math.isinf(entry)
    )
    raise ValueError(f"{name}{cell} is {entry}: every entry must be finite.{advice}")


def solving_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half precision is solved in float32."""
    return torch.promote_types(dtype, torch.float32)


def solving_model(tensors: Iterable[Tensor]) -> Tensor:
    """An empty tensor with the dtype and device to solve in: those of the first floating-point tensor."""
    for tensor in tensors:
        if tensor.is_floating_point():
            return torch.empty(0, dtype=solving_dtype(tensor.dtype), device=tensor.device)
    return torch.empty(0, dtype=torch.float64)


def tensors_in(*points: object) -> list[Tensor]:
    """The tensors among points, or among their parts. Unlike Python numbers, they tell a dtype."""
    listed = (list(point.values()) if isinstance(point, Mapping) else point for point in points)
    entries = (point if isinstance(point, tuple | list) else [point] for point in listed)
    return [entry for group in entries for entry in group if isinstance(entry, Tensor)]


def broadcast_batches(**given: Sequence[int] | Tensor | None) -> torch.Size:
    """Each is a batch shape, or points `(..., d)`, or None."""
    shapes = {name: x.shape[:-1] if isinstance(x, Tensor) else x or () for name, x in given.items()}
    try:
        # torch's own function imports SymPy, which takes longer than most solves.
        batch = torch.Size(np.broadcast_shapes(*map(tuple, shapes.values())))
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if len(shape))
        raise ValueError(f"The batch shapes do not match: {listed}.") from None
    if 0 in batch:
        raise ValueError(f"The batch is empty: its shape is {tuple(batch)}.")
    return batch


def read_point(point: object, name: str, parts: Parts) -> Tensor | None:
    """One tensor `(..., d)`, from that or from one tensor for each of the `parts`, given by shape."""
    if point is None:
        return None
    if isinstance(parts, Variables):
        return _read_variables(point, name, parts)
    if isinstance(point, Mapping):
        raise TypeError(f"{name} is a dict, which needs an Inclusion whose shape is a dict.")
    if parts and isinstance(point, tuple | list) and _is_split(point, parts):
        labels = [f"{name}[{player}]" for player in range(len(parts))]
        tensor = joined([as_real_tensor(part, name) for part in point], labels, parts)
    else:
        tensor = as_real_tensor(point, name)
    dimension = sum(map(math.prod, parts)) if parts else None
    if tensor.ndim == 0 or tensor.shape[-1] == 0 or dimension not in (None, tensor.shape[-1]):
        advice = ""
        if parts and list(parts) != [(dimension,)]:
            advice = f", or be one tensor for each of the shapes {list(parts)}"
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but must have shape (..., {dimension or 'd'}){advice}."
        )
    require_finite(tensor, name)
    return tensor


def _read_variables(point: object, name: str, variables: Variables) -> Tensor:
    if variables.is_flat(point):
        require_finite(flat := as_real_tensor(point, name), name)
        return flat
    tensors, labels = [], variables.labels(name)
    for label, entry in zip(labels, variables.unpacked(point, name), strict=True):
        if entry is None or isinstance(entry, Mapping):
            raise TypeError(f"{label} must be a tensor, not {type(entry).__name__}.")
        tensors.append(as_real_tensor(entry, label))
        require_finite(tensors[-1], label)
    return joined(tensors, labels, variables.shapes)


def _is_split(point: Sequence[object], parts: Sequence[tuple[int, ...]]) -> bool:
    """Tell one entry for each player from a nested list that is a batch of whole points."""
    if len(point) != len(parts) or all(isinstance(entry, int | float) for entry in point):
        return False
    # Players whose strategies are numbers may each bring a batch that is as long as a whole point.
    if not any(parts) and all(hasattr(entry, "shape") for entry in point):
        return True
    whole = (sum(map(math.prod, parts)),)
    return len(parts) == 1 or any(as_real_tensor(entry, "a point").shape[-1:] != whole for entry in point)


def joined(tensors: Sequence[Tensor], labels: Sequence[str], parts: Sequence[tuple[int, ...]]) -> Tensor:
    """The flat point, on the tensors' common batch."""
    flat = []
    for label, tensor, shape in zip(labels, tensors, parts, strict=True):
        if not ends_in(tensor.shape, shape):
            raise ValueError(f"{label} has shape {tuple(tensor.shape)}, but must end in {shape}.")
        flat.append(tensor.reshape(*tensor.shape[: tensor.ndim - len(shape)], math.prod(shape)))
    if len(flat) == 1:
        return flat[0]
    batch = broadcast_batches(**dict(zip(labels, flat, strict=True)))
    device = next((part.device for part in flat if part.device.type != "cpu"), flat[0].device)
    return torch.cat([part.to(device).expand(*batch, -1) for part in flat], -1)


def bind(anchor: Tensor, start: Tensor | None, batch: torch.Size, like: Tensor) -> dict[str, Any]:
    """A task's fields for the points: private `(batch, d)` copies, with the dtype and device of `like`."""

    def flat(point: Tensor, name: str) -> Tensor:
        point = point.detach().to(like.dtype).to(like.device)
        require_finite(point, f"{name} in {like.dtype}")
        return point.expand(*batch, -1).reshape(-1, point.shape[-1]).clone()

    anchor, start = flat(anchor, "anchor"), None if start is None else flat(start, "start")
    return {"anchor": anchor, "start": start, "batch_shape": batch}


def anchor_with_graph(anchor: object, parts: Parts, task: Task) -> Tensor | None:
    """`task.anchor` as a function of the tensors that it was made from, if any of them requires grad."""
    if not any(tensor.requires_grad for tensor in tensors_in(anchor)):
        return None
    x0 = cast(Tensor, read_point(anchor, "anchor", parts))
    return x0.to(task.anchor).expand(*task.batch_shape, -1).reshape(task.anchor.shape)
