"""What the solver asks of B in 0 ∈ F(z) + B(z)."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from torchpp.sets._checks import Shape, as_real_tensor, as_shape, broadcast, check_output, refuse
from torchpp.sets._storage import Storage

Reduction = Callable[[Tensor], Tensor]
"""From `(..., n)` to `(..., 1)`."""


class ProximalTerm(Storage):
    """A maximal monotone operator B, known through its resolvent.

    To define one, override `resolvent` and set `event_shape`.

    The public methods take `(..., *event_shape)`. The solver and other terms call the `_flat` ones, which
    take `(..., dimension)`, check nothing, and answer in their argument's dtype.

    Example:
        ```python
        import torch
        from torchpp import sets, terms

        for term in (terms.L1Norm(), sets.NonNegative()):
            assert isinstance(term, terms.ProximalTerm)
            print(term.resolvent(torch.tensor([3.0, -2.0]), step=1.0))  # (2, -1), then (3, 0)
        ```
    """

    event_shape: tuple[int, ...] | None = None
    """The shape of one point; None for a term that fits vectors of any length."""

    @property
    def dimension(self) -> int | None:
        """The number of entries in one point."""
        return None if self.event_shape is None else math.prod(self.event_shape)

    def resolvent(self, z: Tensor, step: float | Tensor) -> Tensor:
        """(I + step·B)⁻¹ z, where `step` is a positive number or a tensor of batch shape."""
        steps = as_real_tensor(step, f"{self._name}: step")
        refuse(~(steps.isfinite() & (steps > 0)), f"{self._name}: step is not positive and finite")
        return self._on_points(
            lambda flat: self._flat_resolvent(flat, steps.to(flat).unsqueeze(-1)), z, steps.shape
        )

    def forward(self, z: Tensor, step: float | Tensor = 1.0) -> Tensor:
        return self.resolvent(z, step)

    def extra_repr(self) -> str:
        shapes = {"event_shape": self.event_shape, "batch_shape": self.batch_shape}
        return ", ".join(f"{name}={tuple(shape)}" for name, shape in shapes.items() if shape)

    @property
    def _user_defined(self) -> bool:
        """Whether a call may run the user's code."""
        return not type(self).__module__.startswith("torchpp.")

    def _event_ranks(self) -> dict[str, int] | None:
        """For each parameter, how many dimensions follow those of its batch.

        A product stacks like terms by these. None if the terms differ in more than such parameters.
        """
        return None

    @property
    def _point_rank(self) -> int:
        return 1 if self.event_shape is None else len(self.event_shape)

    def _check_not_empty(self) -> None:
        """Refuse parameters that contradict each other."""

    def _check_for_solve(self) -> None:
        """Check the parameters again, since training or loading may have changed them."""
        for rule in self._ranges:
            self._checked(*rule)
        self._check_not_empty()
        kind = type(self)
        base, name = (ConvexSet, "project") if isinstance(self, ConvexSet) else (ProximalTerm, "resolvent")
        if all(getattr(kind, each) is not getattr(base, each) for each in (name, f"_flat_{name}")):
            raise TypeError(
                f"{self._name} overrides {name} of a built-in class, and a solve would not call it. "
                f"Subclass {base.__name__} instead."
            )

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        """(I + step·B)⁻¹ z, with `step` of shape `(..., 1)`, or as `_tie` returns it."""
        if type(self).resolvent is ProximalTerm.resolvent:
            raise NotImplementedError(f"{self._name} must override resolvent(z, step).")
        z, step = torch.broadcast_tensors(z, step)
        return self._call_user(lambda point: self.resolvent(point, step[..., 0]), z, "resolvent")

    def _tie(self, values: Tensor, reduce: Reduction) -> Tensor:
        """`values`, one for each coordinate, reduced over the coordinates that the resolvent couples.

        Such coordinates must share a step length. The result broadcasts against the point.
        """
        return reduce(values)

    def _flat_project_to_domain(self, z: Tensor) -> Tensor:
        """The nearest point in the closure of B's domain."""
        return z

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        """The default anchor: a point of the domain, away from its boundary where that is easy."""
        return self._flat_project_to_domain(zeros)

    def _zeros(self) -> Tensor:
        """A point on the parameters' device, for checks."""
        device = next((tensor.device for tensor in self._given_tensors()), "cpu")
        return torch.zeros(self.dimension or 1, dtype=torch.float32, device=device)

    def _on_points(
        self, flat_map: Callable[[Tensor], Tensor], z: Tensor, steps: Sequence[int] = ()
    ) -> Tensor:
        """Check `z`, and apply a `_flat` method to it in at least float32."""
        z = as_real_tensor(z, f"{self._name}: z")
        event = tuple(z.shape[-1:] if self.event_shape is None else self.event_shape)
        split = z.ndim - len(event)
        if split < 0 or z.shape[split:] != event or 0 in event or (self.event_shape is None and not event):
            wanted = "length ≥ 1" if self.event_shape is None else ", ".join(map(str, event))
            raise ValueError(f"{self._name}: z must have shape (..., {wanted}), not {tuple(z.shape)}.")
        shapes = {"z": z.shape[:split], "parameters": self.batch_shape, "step": steps}
        batch = broadcast(f"{self._name}: the batch shapes", shapes)
        flat = z.expand((*batch, *event)).reshape(*batch, math.prod(event))
        kind = z.device.type
        with torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext():
            answer = flat_map(flat.to(torch.promote_types(z.dtype, torch.float32)))
        return answer.to(z.dtype).reshape((*batch, *event))

    def _call_user(self, function: Callable[[Tensor], Tensor], z: Tensor, what: str) -> Tensor:
        """Apply a user's function of points to the flat `z`."""
        batch = torch.broadcast_shapes(z.shape[:-1], self.batch_shape)
        event = z.shape[-1:] if self.event_shape is None else self.event_shape
        # A copy, since the function may work in place.
        point = z.expand(*batch, z.shape[-1]).reshape((*batch, *event)).clone()
        return check_output(function(point), point, f"{self._name}: {what}").reshape(*batch, z.shape[-1])

    def _fit_coordinates(self, shape: Shape | None, *names: str) -> None:
        """Set the event and batch shapes from stored parameters that hold a number for each coordinate."""
        shapes: dict[str, Sequence[int]] = {name: getattr(self, name).shape for name in names}
        if shape is None:
            shape = broadcast(f"{self._name}: the shapes", shapes)[-1:] or None
        if shape is None:
            return
        self.event_shape = event = as_shape(shape, self._name)
        for name, given in shapes.items():
            split = max(len(given) - len(event), 0)
            if any(size not in (1, wanted) for size, wanted in zip(given[::-1], event[::-1], strict=False)):
                raise ValueError(f"{self._name}: {name} of shape {tuple(given)} does not fit shape {event}.")
            self._add_batch(name, given[:split])

    def _read_coordinates(self, name: str, like: Tensor) -> Tensor:
        """Such a parameter, ready to broadcast against flat points."""
        tensor = self._read(name, like)
        if tensor.ndim == 0 or self.event_shape is None or len(self.event_shape) == 1:
            return tensor
        batch = self._batch_shapes[name]
        return tensor.expand((*batch, *self.event_shape)).reshape(*batch, math.prod(self.event_shape))


class ConvexSet(ProximalTerm):
    """A closed convex set. As a term it is its normal cone, whose resolvent is the projection.

    To define one, set `event_shape`, and override `project` for points `(..., *event_shape)`.

    Example:
        ```python
        import torch
        from torchpp import sets


        class ZeroSum(sets.ConvexSet):
            event_shape = (2,)

            def project(self, z):
                return z - z.mean(-1, keepdim=True)


        print(ZeroSum().project(torch.tensor([3.0, 1.0])))  # (1, -1)
        ```
    """

    def project(self, z: Tensor) -> Tensor:
        """The point of the set nearest to `z`, which has shape `(..., *event_shape)`."""
        return self._on_points(self._flat_project, z)

    def forward(self, z: Tensor, step: float | Tensor | None = None) -> Tensor:
        return self.project(z) if step is None else self.resolvent(z, step)

    def _flat_project(self, z: Tensor) -> Tensor:
        if type(self).project is ConvexSet.project:
            raise NotImplementedError(f"{self._name} must override project(z).")
        return self._call_user(self.project, z, "project")

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        return self._flat_project(z)

    def _flat_project_to_domain(self, z: Tensor) -> Tensor:
        return self._flat_project(z)
