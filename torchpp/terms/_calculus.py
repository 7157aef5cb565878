"""Terms made from other terms."""

from torch import Tensor

from torchpp.sets._base import ProximalTerm, Reduction
from torchpp.sets._checks import refuse
from torchpp.sets._product import Blocks
from torchpp.sets._storage import Values


class Wrapper(ProximalTerm):
    """A term that changes one other."""

    def __init__(self, term: ProximalTerm) -> None:
        super().__init__()
        if not isinstance(term, ProximalTerm):
            raise ValueError(f"{self._name}: term must be a ProximalTerm, not {type(term).__name__}.")
        self.term = term
        self.event_shape = term.event_shape
        self._add_batch("term", term.batch_shape)

    def _tie(self, values: Tensor, reduce: Reduction) -> Tensor:
        return self.term._tie(values, reduce)


class Scaled(Wrapper):
    """factor·B.

    Args:
        term: B, a term or a set.
        factor: A positive number, or a tensor of the batch's shape.

    Example:
        ```python
        import torch
        from torchpp import terms

        term = terms.Scaled(terms.L1Norm(), 2)
        print(term.resolvent(torch.tensor([3.0, 1.0]), step=1.0))  # (1, 0)
        ```
    """

    def __init__(self, term: ProximalTerm, factor: Values) -> None:
        super().__init__(term)
        refuse(self._store_nonnegative_scalar("factor", factor) == 0, "Scaled: factor is zero")

    def _event_ranks(self) -> dict[str, int]:
        return {"factor": 0}

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        return self.term._flat_resolvent(z, step * self._read("factor", z).unsqueeze(-1))

    def _flat_project_to_domain(self, z: Tensor) -> Tensor:
        return self.term._flat_project_to_domain(z)

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        return self.term._flat_centre(zeros)


class Shifted(Wrapper):
    """x ↦ B(x − offset): the term moved so that its origin lies at `offset`.

    Args:
        term: B, a term or a set.
        offset: A number, or `(..., n)`.

    Example:
        ```python
        import torch
        from torchpp import terms

        term = terms.Shifted(terms.L1Norm(), [5, 5])
        print(term.resolvent(torch.tensor([5.5, 0.0]), step=1.0))  # (5, 1)
        ```
    """

    def __init__(self, term: ProximalTerm, offset: Values) -> None:
        super().__init__(term)
        self._store("offset", offset)
        self._fit_coordinates(term.event_shape, "offset")

    def _event_ranks(self) -> dict[str, int]:
        return {"offset": self._point_rank}

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        offset = self._read_coordinates("offset", z)
        return offset + self.term._flat_resolvent(z - offset, step)

    def _flat_project_to_domain(self, z: Tensor) -> Tensor:
        offset = self._read_coordinates("offset", z)
        return offset + self.term._flat_project_to_domain(z - offset)

    def _flat_centre(self, zeros: Tensor) -> Tensor:
        return self._read_coordinates("offset", zeros) + self.term._flat_centre(zeros)


class SeparableSum(Blocks[ProximalTerm]):
    """One term or set for each block. A point is the blocks' points, flattened and joined in order.

    Args:
        *terms: Each must know its shape. Their batch shapes broadcast.

    Example:
        ```python
        import torch
        from torchpp import terms

        term = terms.SeparableSum(terms.L1Norm(shape=1), terms.SquaredNorm(shape=1))
        print(term.resolvent(torch.tensor([4.0, 4.0]), step=1.0))  # (3, 2)
        ```
    """

    def __init__(self, *terms: ProximalTerm) -> None:
        super().__init__(terms, ProximalTerm)

    def _flat_resolvent(self, z: Tensor, step: Tensor) -> Tensor:
        def resolve(part: ProximalTerm, block: Tensor, steps: Tensor) -> Tensor:
            return part._flat_resolvent(block, part._tie(steps, lambda equal: equal[..., :1]))

        return self._blockwise(resolve, z, step.expand(*step.shape[:-1], z.shape[-1]), pad=True)

    def _flat_project_to_domain(self, z: Tensor) -> Tensor:
        return self._blockwise(lambda part, block: part._flat_project_to_domain(block), z, pad=True)
