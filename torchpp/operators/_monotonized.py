"""A user's network, made monotone."""

import traceback
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpp.operators._lipschitz.bounded import Bounded, ForwardPass, UnboundedError
from torchpp.operators._lipschitz.traced import Traced, read
from torchpp.operators._shaped import ShapedLearned, Sizes
from torchpp.operators._weight_cache import WeightCache
from torchpp.sets._checks import as_size

OpenShape = int | Sequence[int | None]


def _as_sizes(shape: OpenShape, what: str) -> Sizes:
    sizes = shape if isinstance(shape, Sequence) else [shape]
    if shape is None or not sizes:
        raise ValueError(f"{what} must have at least one dimension, as in (3, None, None), not {shape}.")
    return tuple(None if size is None else as_size(size, f"{what}: each size") for size in sizes)


def _as_one_batch(tensor: Tensor, batch: torch.Size, ndim: int) -> Tensor:
    sizes = tensor.shape[-ndim:]
    return tensor.expand(*batch, *sizes).reshape(batch.numel(), *sizes)


class Monotonized(ShapedLearned):
    """z ↦ (1 + modulus)z − N(z)/max(1, L), where L bounds the Lipschitz constant of the network N.

    L is proved from the present weights and from the operations that N runs, so the map is monotone for every
    value of the weights. A call raises a `ValueError` that names any operation that has no bound.

    Args:
        network: A module `(n, *shape) -> (n, *shape)`. With a context it is called as `network(z, context)`,
            and may do anything to the context. Its weights are shared, not copied.
        shape: That of z without the batch. None stands for any size, as in `(3, None, None)` for images.
        context_shape: That of the context without the batch, in the same form; None for no context.
        modulus: ⟨F(x) − F(y), x − y⟩ ≥ modulus·‖x − y‖². If positive, the solution exists and is unique.

    Example:
        ```python
        import torch, torchpp
        from torch import nn

        network = nn.Sequential(nn.Linear(4, 32), nn.GELU(), nn.Linear(32, 4))
        F = torchpp.operators.Monotonized(network, 4, modulus=0.1) - torch.randn(8, 4)
        print(torchpp.solve(torchpp.Inclusion(F, torchpp.sets.NonNegative())).point.shape)  # (8, 4)
        ```
    """

    _context_option = "context_shape"

    def __init__(
        self,
        network: nn.Module,
        shape: OpenShape,
        *,
        context_shape: OpenShape | None = None,
        modulus: float = 0.0,
    ) -> None:
        name = type(self).__name__
        if not isinstance(network, nn.Module):
            raise TypeError(f"{name}: network must be an nn.Module, not {type(network).__name__}.")
        context_sizes = None if context_shape is None else _as_sizes(context_shape, f"{name}: context_shape")
        super().__init__(_as_sizes(shape, f"{name}: shape"), context_sizes, modulus)
        self.network = network
        self._cache = WeightCache()

    def forward(self, z: Tensor, context: Tensor | None = None) -> Tensor:
        """The map at `z`, of shape `(..., *shape)`, for `context`, of shape `(..., *context_shape)`."""
        output, bound = self._run(z, context)
        scale = bound.clamp(min=1).reshape(*bound.shape, *[1] * len(self._sizes))
        return torch.addcdiv((1 + self.modulus) * z, output, scale, value=-1)

    def lipschitz_bound(self, z: Tensor, context: Tensor | None = None) -> Tensor:
        """L for each batch element. It depends on z's shape, but not on its entries."""
        return self._run(z, context)[1]

    def extra_repr(self) -> str:
        return f"shape={self._sizes}, context_shape={self._context_sizes}, modulus={self.modulus}"

    def _run(self, z: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        """N and L."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._run)(z, context)
        batch = self._batch_of(z, context)
        points, contexts = _as_one_batch(z, batch, len(self._sizes)), []
        if context is not None and self._context_sizes is not None:
            # A copy, since the network may work in place.
            contexts = [_as_one_batch(context, batch, len(self._context_sizes)).to(z.dtype, copy=True)]
        result = self._trace(points, contexts)
        if result.value.shape != points.shape:
            raise ValueError(
                f"{self._name}: the network must keep its input's shape, {tuple(points.shape)}, "
                f"but returned {tuple(result.value.shape)}."
            )
        bound = result.bound.to(z) if isinstance(result.bound, Tensor) else z.new_full((), result.bound)
        return result.value.reshape(*batch, *points.shape[1:]), bound.expand(len(points)).reshape(batch)

    def _trace(self, points: Tensor, contexts: list[Tensor]) -> Bounded:
        try:
            output = self.network(Traced(Bounded(points, 1.0), ForwardPass(self._cache)), *contexts)
            if isinstance(output, Traced):
                return read(output)
        except UnboundedError as error:
            raise ValueError(f"{self._name} cannot bound {self._place_of(error)}: {error}.") from error
        except Exception as error:
            error.add_note(
                f"{self._name} called network({'z, context' if contexts else 'z'}), where z has shape "
                f"{tuple(points.shape)} and is a stand-in for a tensor, which only torch's functions accept."
            )
            raise
        if not isinstance(output, Tensor):
            raise TypeError(f"{self._name}: the network must return a tensor, not {type(output).__name__}.")
        return Bounded(output, 0.0)

    def _place_of(self, error: Exception) -> str:
        """The innermost of the network's modules that was running."""
        names = {id(module): name for name, module in self.network.named_modules(prefix="network")}
        owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
        module = next((owner for owner in reversed(owners) if id(owner) in names), self.network)
        return f"{names[id(module)]} ({type(module).__name__})"
