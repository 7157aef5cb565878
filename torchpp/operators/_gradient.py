"""The gradient of a convex function."""

from collections.abc import Callable

from torch import Tensor

from torchpp.operators._autograd import check_loss, differentiate, partials
from torchpp.operators._base import Operator
from torchpp.sets._base import ProximalTerm


class Gradient(Operator):
    """∇f, by autograd. It is monotone when f is convex.

    Args:
        f: A smooth function or module `(..., d) -> (...)`.

    Example:
        ```python
        import torch, torchpp

        F = torchpp.operators.Gradient(lambda z: (z.exp() - 2 * z).sum(-1))
        print(torchpp.solve(torchpp.Inclusion(F), torch.zeros(3)).point)  # log 2 in each entry
        ```
    """

    def __init__(self, f: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if isinstance(f, ProximalTerm) or not callable(f):
            raise TypeError(f"Gradient: f must be a function or a module, not {type(f).__name__}.")
        self.f = f

    def forward(self, z: Tensor) -> Tensor:
        self._check_point(z)
        return differentiate(self._gradient, z)

    def _gradient(self, z: Tensor, create_graph: bool) -> Tensor:
        # The view keeps apart f's argument and any tensor that f captures, even z itself.
        point = z.view_as(z)
        value = check_loss(self.f(point.clone()), z, "Gradient: f")
        (gradient,) = partials(value, [point], create_graph)
        if gradient is None:
            raise ValueError(
                "Gradient: autograd finds no path from the point to f's value. "
                "Remove any detach(), item() or NumPy from f."
            )
        return gradient.contiguous()
