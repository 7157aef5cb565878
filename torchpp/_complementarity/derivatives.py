"""Jacobians by autograd, in the form that their structure allows."""

import torch
from torch import Tensor

from torchpp._linalg.krylov_kkt import ImplicitMatrix
from torchpp._linalg.matrices import BlockDiagonal, DenseMatrix, Matrix, SparseMatrix
from torchpp._linalg.sparsity import SparseJacobian, sparse_jacobian

_ALWAYS_DENSE = 64
"""Up to this many rows, looking for zeros costs as much as computing them."""
_MOST_DENSE_ROWS, _MOST_DENSE_ENTRIES = 600, 2**24
_ENTRIES_AT_ONCE = 2**18


class OpaqueError(RuntimeError):
    """Autograd cannot follow the function."""


class Differentiator:
    """For one function at many points. It remembers the Jacobian's pattern, and counts the products."""

    def __init__(self, *, implicit: bool = True) -> None:
        self._implicit, self._sparse = implicit, True
        self._known: SparseJacobian | None = None
        self._width = 0
        """Of the blocks, if the pattern is that of full blocks on the diagonal."""
        self.products = 0

    def jacobian(self, output: Tensor, leaf: Tensor) -> Matrix | ImplicitMatrix:
        """`output` is `(batch, m)`, computed from `leaf`, `(batch, n)`. The Jacobian is in float64."""
        (batch, m), n = output.shape, leaf.shape[-1]
        if not output.requires_grad:
            nothing = torch.zeros(0, dtype=torch.int64, device=leaf.device)
            return SparseMatrix(nothing, nothing, leaf.new_zeros(1, 0, dtype=torch.float64), (m, n))
        if self._width and (blocks := self._by_blocks(output, leaf)) is not None:
            return blocks
        if m > _ALWAYS_DENSE and self._sparse:
            found = sparse_jacobian(lambda probes: self._products(output, leaf, probes), output, self._known)
            self._known, self._sparse = found, found is not None
            if found is not None:
                entries = SparseMatrix(found.rows, found.columns, found.values.double(), (m, n))
                blocks = BlockDiagonal.of(entries) if m == n and self._implicit else None
                self._width = blocks.width if blocks is not None and blocks.count() == entries.count() else 0
                return entries
        if self._implicit and (
            m > _MOST_DENSE_ROWS or (m > _ALWAYS_DENSE and batch * m * n > _MOST_DENSE_ENTRIES)
        ):
            return self._by_products(output, leaf)
        units = torch.eye(m, dtype=output.dtype, device=output.device).unsqueeze(1).expand(-1, batch, -1)
        return DenseMatrix(self._products(output, leaf, units).transpose(0, 1).double().contiguous())

    def _by_blocks(self, output: Tensor, leaf: Tensor) -> BlockDiagonal | None:
        """One product for each row of a block. None if two more show entries outside the blocks."""
        (batch, n), k = output.shape, self._width
        probes = torch.eye(k, dtype=output.dtype, device=output.device).repeat(1, n // k)
        rows = self._products(output, leaf, probes.unsqueeze(1).expand(-1, batch, -1))
        J = BlockDiagonal(rows.unflatten(-1, (-1, k)).permute(1, 2, 0, 3).double().contiguous())
        sizes = J.map(torch.abs)
        random = 2 + torch.arange(n, device=leaf.device).double().square().sin().expand(batch, -1)
        # A large row would hide a small one.
        equalised = random / sizes.times(random).clamp(1e-15, 1e15)
        weights = torch.stack([random, equalised]).to(output.dtype)
        for weight, actual in zip(weights.double(), self._products(output, leaf, weights), strict=True):
            allowed = torch.finfo(output.dtype).eps ** 0.75 * sizes.transposed_times(weight)
            if not ((actual - J.transposed_times(weight)).abs() <= allowed).all():
                return None
        return J

    def _products(self, output: Tensor, leaf: Tensor, probes: Tensor) -> Tensor:
        self.products += len(probes)
        blocks = probes.split(max(1, _ENTRIES_AT_ONCE // max(leaf.numel(), output.numel())))
        try:
            return torch.cat([_backward(output, leaf, block, batched=True) for block in blocks])
        except OpaqueError:
            return torch.stack([_backward(output, leaf, probe) for probe in probes])

    def _by_products(self, output: Tensor, leaf: Tensor) -> ImplicitMatrix:
        cotangent = torch.zeros_like(output, requires_grad=True)
        with torch.enable_grad():
            # Jᵀc is linear in c, so its own backward pass multiplies by J.
            transposed = _backward(output, leaf, cotangent, create_graph=True)

        def multiply(vector: Tensor, transpose: bool) -> Tensor:
            self.products += 1
            size = vector.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(vector.dtype).tiny)
            ends = (output, leaf) if transpose else (transposed, cotangent)
            return _backward(*ends, (vector / size).to(output.dtype)) * size

        return ImplicitMatrix.probed(multiply, leaf.detach().double())


def _backward(
    output: Tensor, leaf: Tensor, cotangent: Tensor, *, batched: bool = False, create_graph: bool = False
) -> Tensor:
    """An infinite slope, as of a root at zero, is taken as none."""
    try:
        (product,) = torch.autograd.grad(
            output, leaf, cotangent, True, create_graph, allow_unused=True, is_grads_batched=batched
        )
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        raise OpaqueError(str(error)) from error
    if product is None:
        return leaf.new_zeros(*cotangent.shape[:-1], leaf.shape[-1])
    return product if create_graph else product.nan_to_num(0.0, 0.0, 0.0)
