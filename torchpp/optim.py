"""Optimisers for games in your own training loop. They give no certificate; `torchpp.solve` does."""

import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchpp.sets._base import ConvexSet, ProximalTerm

__all__ = ["Extragradient", "Optimistic"]

Group = dict[str, Any]


class _Projected(torch.optim.Optimizer):
    """What both share: the options of a group, the anchor's pull and the projection."""

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        maximize: bool = False,
        set: ProximalTerm | None = None,
        anchor: bool | Tensor | Sequence[Tensor] = False,
    ) -> None:
        super().__init__(params, {"lr": lr, "maximize": maximize, "set": set, "anchor": anchor})

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict) and (unknown := param_group.keys() & _OTHER_OPTIMISERS_OPTIONS):
            raise ValueError(f"{type(self).__name__} has no option {min(unknown)!r}. Put it in the loss.")
        super().add_param_group(dict(param_group) if isinstance(param_group, dict) else param_group)
        group = self.param_groups.pop()
        _check(group)
        anchors = _anchors(group)
        for parameter, anchor in zip(group["params"], anchors, strict=False):
            self.state[parameter]["anchor"] = anchor
        self.param_groups.append(group | {"anchor": bool(anchors)})

    def state_dict(self) -> dict[str, Any]:
        """Without the sets, so that `torch.load` reads it with `weights_only=True`."""
        saved = super().state_dict()
        groups = [
            {key: value for key, value in group.items() if key != "set"} for group in saved["param_groups"]
        ]
        return saved | {"param_groups": groups}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Each group keeps the set that it was built with."""
        sets = [group["set"] for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, term in zip(self.param_groups, sets, strict=True):
            group["set"] = term

    def _each(self) -> Iterator[tuple[Group, Tensor]]:
        return ((group, parameter) for group in self.param_groups for parameter in group["params"])

    def _pull(self, group: Group, parameter: Tensor) -> float:
        """Halpern's 1/(k + 2), for step k."""
        return 1 / (self.state[parameter].get("step", 0) + 2) if group["anchor"] else 0.0

    def _centre(self, group: Group, parameter: Tensor) -> Tensor:
        """A new tensor: the parameter, pulled towards its anchor."""
        if not group["anchor"]:
            return parameter.clone()
        return parameter.lerp(self.state[parameter]["anchor"].to(parameter), self._pull(group, parameter))

    def _count_step(self, parameter: Tensor) -> None:
        self.state[parameter]["step"] = self.state[parameter].get("step", 0) + 1


class Extragradient(_Projected):
    """Korpelevich's method (1976): look ahead along the gradient, then step with the gradient found there.

    It converges on a monotone game if `lr` is below 1/L, for the gradients' Lipschitz constant L.

    Args:
        params: Parameters, or groups of them. Each of the other arguments can be set for each group.
        lr: The step size.
        maximize: Whether these parameters ascend the loss.
        set: A set to project each parameter on, or a proximal term. It acts on the last dimensions.
        anchor: One tensor for each parameter, or True for their present values. Step k first moves 1/(k + 2)
            of the way there (Yoon and Ryu, 2021), which selects the nearest solution at a rate of 1/k.

    Example:
        ```python
        import torch, torchpp

        x, y = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
        optimiser = torchpp.optim.Extragradient([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.5)
        for _ in range(100):
            optimiser.step(lambda: (x @ y).backward())
        print(x, y)  # Both near 0
        ```
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """`closure` computes the loss and calls `backward`. It runs twice; its first result is returned."""
        if closure is None:
            raise TypeError(
                "Extragradient needs the gradient at two points, so pass step a closure that computes the "
                "loss and calls backward(). Optimistic needs none."
            )
        result = self._evaluate(closure)
        with torch.no_grad():
            before = [(parameter, parameter.clone()) for _, parameter in self._each()]
            moved = [(group, p, self._centre(group, p)) for group, p in self._each() if p.grad is not None]
        try:
            self._move(moved)
            self._evaluate(closure)
            self._move(moved)
        except BaseException:
            # The point ahead is no iterate, so an interrupted step must not leave it behind.
            for parameter, value in before:
                parameter.detach().copy_(value)
            raise
        for _, parameter, _ in moved:
            self._count_step(parameter)
        return result

    def _evaluate(self, closure: Callable[[], Any]) -> Any:
        self.zero_grad()
        with torch.enable_grad():
            result = closure()
        if all(parameter.grad is None for _, parameter in self._each()):
            raise ValueError("The closure left no gradient. It must call backward() on the loss.")
        return result

    @torch.no_grad()
    def _move(self, moved: list[tuple[Group, Tensor, Tensor]]) -> None:
        for group, parameter, centre in moved:
            parameter.copy_(_resolvent(group, centre - group["lr"] * _force(group, parameter)))


class Optimistic(_Projected):
    """Optimistic gradient steps, at one gradient each, in Malitsky and Tam's form (2020).

    It is used like `torch.optim.SGD`, and converges on a monotone game if `lr` is below 1/(2L).

    Args:
        params: Parameters, or groups of them. Each of the other arguments can be set for each group.
        lr: The step size.
        maximize: Whether these parameters ascend the loss.
        set: A set to project each parameter on, or a proximal term. It acts on the last dimensions.
        anchor: As for `Extragradient`.

    Example:
        ```python
        import torch, torchpp

        x, y = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
        optimiser = torchpp.optim.Optimistic([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.4)
        for _ in range(100):
            optimiser.zero_grad()
            (x @ y).backward()
            optimiser.step()
        print(x, y)  # Both near 0
        ```
    """

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """From the present gradients, or those that `closure` computes."""
        result = None
        if closure is not None:
            self.zero_grad()
            with torch.enable_grad():
                result = closure()
        for group, parameter in self._each():
            if parameter.grad is None:
                continue
            state, force = self.state[parameter], _force(group, parameter)
            point = self._centre(group, parameter).sub_(force, alpha=float(group["lr"]))
            if "force" in state:
                point.sub_(force - state["force"], alpha=state["lr"] * (1 - self._pull(group, parameter)))
            parameter.copy_(_resolvent(group, point))
            state["force"], state["lr"] = force, float(group["lr"])
            self._count_step(parameter)
        return result


_OTHER_OPTIMISERS_OPTIONS = {"betas", "momentum", "weight_decay"}


def _force(group: Group, parameter: Tensor) -> Tensor:
    """A new tensor: this parameter's part of the game's operator."""
    if parameter.grad is None:
        return torch.zeros_like(parameter)
    return parameter.grad.to_dense() * (-1 if group["maximize"] else 1)


def _resolvent(group: Group, z: Tensor) -> Tensor:
    term, lr = group["set"], float(group["lr"])
    if term is None or not (lr or isinstance(term, ConvexSet)):
        return z
    point = torch.atleast_1d(z) if term.event_shape != () else z
    point = term.project(point) if isinstance(term, ConvexSet) else term.resolvent(point, lr)
    if point.numel() != z.numel():
        raise ValueError(f"set has a batch of shape {tuple(term.batch_shape)}, which a parameter lacks.")
    return point.reshape(z.shape)


def _check(group: Group) -> None:
    lr = group["lr"]
    if isinstance(lr, bool) or not isinstance(lr, Real | Tensor) or not 0 <= float(lr) < math.inf:
        raise ValueError(f"lr must be a finite number ≥ 0, not {lr!r}.")
    if not isinstance(group["maximize"], bool):
        raise TypeError(f"maximize must be True or False, not {group['maximize']!r}.")
    if not (group["set"] is None or isinstance(group["set"], ProximalTerm)):
        raise TypeError(f"set must be a set, a proximal term or None, not {type(group['set']).__name__}.")
    for parameter in group["params"]:
        try:
            _resolvent(group | {"lr": 1.0}, parameter.detach())
        except ValueError as error:
            raise ValueError(
                f"set does not fit a parameter of shape {tuple(parameter.shape)}. {error}"
            ) from None


def _anchors(group: Group) -> list[Tensor]:
    given, parameters = group["anchor"], group["params"]
    if given is None or given is False:
        return []
    anchors = parameters if given is True else [given] if isinstance(given, Tensor) else given
    shapes = [tuple(parameter.shape) for parameter in parameters]
    if not isinstance(anchors, Sequence) or [getattr(anchor, "shape", None) for anchor in anchors] != shapes:
        raise ValueError(f"anchor must be True, or one tensor for each parameter, of shapes {shapes}.")
    pairs = zip(anchors, parameters, strict=True)
    return [torch.as_tensor(anchor).detach().to(parameter, copy=True) for anchor, parameter in pairs]
