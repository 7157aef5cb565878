"""Gradients of a user's losses, whatever the caller's grad mode."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def differentiate(gradient: Callable[[Tensor, bool], Tensor], z: Tensor) -> Tensor:
    """Call `gradient(point, create_graph)` with autograd on, at a point equal to z that requires grad.

    The result has a graph exactly when an ordinary function of z and of the captured tensors would.
    """
    if not torch.is_grad_enabled():
        with torch.inference_mode(False), torch.enable_grad():
            return _record(gradient, z.detach().clone().requires_grad_(), False).detach()
    if z.requires_grad:
        result = _record(gradient, z, True)
        # A linear loss has a constant gradient. The empty sum lets autograd report its Jacobian as zero.
        return result if result.requires_grad else result + z[..., :0].sum(-1, keepdim=True)
    leaf = z.clone().requires_grad_()
    result = _record(gradient, leaf, True)
    return result if _has_other_leaf(result, leaf) else result.detach()


def check_loss(loss: object, z: Tensor, name: str) -> Tensor:
    """Require one number for each batch element of the flat point z."""
    if not isinstance(loss, Tensor):
        raise TypeError(f"{name} returned {type(loss).__name__}, but must return a tensor.")
    if loss.shape != z.shape[:-1]:
        advice = (
            "Sum over the strategy's own dimensions, as in .sum(-1); for a batch of problems, "
            "pass an anchor with the batch's shape."
            if loss.ndim >= z.ndim
            else "Reduce over the last dimensions only, as in .sum(-1), and not over the batch."
        )
        raise ValueError(
            f"{name} returned shape {tuple(loss.shape)}, but must return one number for each batch element: "
            f"shape {tuple(z.shape[:-1])}. {advice}"
        )
    if not loss.is_floating_point() or (z.dtype == torch.float64 and loss.dtype != z.dtype):
        raise TypeError(
            f"{name} returned {loss.dtype} for a point of {z.dtype}. "
            "Keep the point's precision, which comes from the problem's tensors, or else from the anchor."
        )
    return loss


def partials(loss: Tensor, inputs: Sequence[Tensor], create_graph: bool) -> Sequence[Tensor | None]:
    """Each batch element's gradient for each input; None for an input that the loss does not depend on."""
    if not loss.requires_grad:
        return [None] * len(inputs)
    # The graph is kept, since several losses may share a part of it.
    return torch.autograd.grad(
        loss, inputs, torch.ones_like(loss), retain_graph=True, create_graph=create_graph, allow_unused=True
    )


def graph_behind(tensor: Tensor) -> Iterator[Any]:
    """Each node once. That of a leaf holds the leaf as `variable`."""
    pending: list[Any] = [tensor.grad_fn]
    seen = {None}
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            yield node
            pending.extend(parent for parent, _ in node.next_functions)


def _has_other_leaf(result: Tensor, leaf: Tensor) -> bool:
    return any(getattr(node, "variable", leaf) is not leaf for node in graph_behind(result))


def _record(gradient: Callable[[Tensor, bool], Tensor], point: Tensor, create_graph: bool) -> Tensor:
    try:
        return gradient(point, create_graph)
    except RuntimeError as error:
        if "inference tensor" not in str(error).lower():
            raise
    # Only a failure shows that the loss captures such tensors, and watching for them slows every operation.
    with _OrdinaryTensors():
        return gradient(point, create_graph)


class _OrdinaryTensors(TorchFunctionMode):
    """Copies the tensors that were made in inference mode, which autograd refuses to save."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*_ordinary(args), **{name: _ordinary(value) for name, value in (kwargs or {}).items()})


def _ordinary(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_ordinary, value))
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
