"""Jacobians by autograd, in the form that their structure allows."""

import torch
from torch import Tensor

from torchpp._linalg.krylov_kkt import ImplicitMatrix
from torchpp._linalg.lifted_kkt import RankOneBlocks
from torchpp._linalg.matrices import WIDEST_BLOCK, BlockDiagonal, DenseMatrix, Matrix, SparseMatrix
from torchpp._linalg.sparsity import SparseJacobian, sparse_jacobian

_ALWAYS_DENSE = 64
"""Up to this many rows, looking for zeros costs as much as computing them."""
_MOST_DENSE_ROWS, _MOST_DENSE_ENTRIES = 600, 2**24
_ENTRIES_AT_ONCE = 2**18
_LEAST_LIFTED_WIDTH = 8
"""Narrower blocks cost less to factor than another row for each does."""


_Jacobian = Matrix | ImplicitMatrix


class OpaqueError(RuntimeError):
    """Autograd cannot follow the function."""


class Differentiator:
    """For one function at many points. It remembers the Jacobian's pattern, and counts the products."""

    def __init__(self, *, implicit: bool = True, lift: bool = False) -> None:
        """With `lift`, the result may be `RankOneBlocks`, which no other matrix can be added to cheaply."""
        self._implicit, self._lift, self._sparse = implicit, lift, True
        self._known: SparseJacobian | None = None
        self._width: int | None = None
        """Of the blocks on the diagonal; 0 if the pattern is another, and None at first."""
        self._unequal: Tensor | None = None
        self.products = 0

    def jacobian(self, output: Tensor, leaf: Tensor) -> _Jacobian:
        """`output` is `(batch, m)`, computed from `leaf`, `(batch, n)`. The Jacobian is in float64."""
        (batch, m), n = output.shape, leaf.shape[-1]
        if not output.requires_grad:
            nothing = torch.zeros(0, dtype=torch.int64, device=leaf.device)
            return SparseMatrix(nothing, nothing, leaf.new_zeros(1, 0, dtype=torch.float64), (m, n))
        if self._width is None:
            self._width = self._first_width(output, leaf) if m == n > _ALWAYS_DENSE and self._implicit else 0
        if self._lift and self._width >= _LEAST_LIFTED_WIDTH:
            if (lifted := self._by_rank_one(output, leaf, self._width)) is not None:
                return lifted
            self._lift = False
        if self._width and (blocks := self._by_blocks(output, leaf, self._width)) is not None:
            return blocks
        self._width = 0
        if m > _ALWAYS_DENSE and self._sparse:
            found = sparse_jacobian(lambda probes: self._products(output, leaf, probes), output, self._known)
            self._known, self._sparse = found, found is not None
            if found is not None:
                entries = SparseMatrix(found.rows, found.columns, found.values.double(), (m, n))
                blocks = BlockDiagonal.of(entries) if m == n and self._implicit else None
                if blocks is not None and (self._lift or blocks.count() == entries.count()):
                    self._width = blocks.width
                return entries
        if self._implicit and (
            m > _MOST_DENSE_ROWS or (m > _ALWAYS_DENSE and batch * m * n > _MOST_DENSE_ENTRIES)
        ):
            return self._by_products(output, leaf)
        units = torch.eye(m, dtype=output.dtype, device=output.device).unsqueeze(1).expand(-1, batch, -1)
        return DenseMatrix(self._products(output, leaf, units).transpose(0, 1).double().contiguous())

    def _first_width(self, output: Tensor, leaf: Tensor) -> int:
        """A guess from the first row, which saves the search for the pattern where it is right."""
        unit = torch.zeros_like(output).index_fill_(1, output.new_zeros(1, dtype=torch.int64), 1)
        present = self._products(output, leaf, unit[None])[0].any(0)
        k, n = int(present.sum()), len(present)
        return k if 0 < k <= min(n // 2, WIDEST_BLOCK) and n % k == 0 and present[:k].all() else 0

    def _by_rank_one(self, output: Tensor, leaf: Tensor, k: int) -> RankOneBlocks | None:
        """With the signs s of u, J·s = u·‖u‖₁ has no cancellation."""
        signs = self._products(output, leaf, self._weights(leaf).to(output.dtype)[None]).sign()
        scaled = self._products(output, leaf, signs)[0].double().unflatten(1, (-1, k))
        factors = scaled / scaled.abs().sum(-1, keepdim=True).sqrt()
        J = RankOneBlocks.of(factors.nan_to_num_(0.0))
        return J if self._agrees(output, leaf, J, J.sizes) else None

    def _by_blocks(self, output: Tensor, leaf: Tensor, k: int) -> BlockDiagonal | None:
        """One product for each row of a block."""
        batch, n = output.shape
        probes = torch.eye(k, dtype=output.dtype, device=output.device).repeat(1, n // k)
        rows = self._products(output, leaf, probes.unsqueeze(1).expand(-1, batch, -1))
        J = BlockDiagonal(rows.unflatten(-1, (-1, k)).permute(1, 2, 0, 3).double().contiguous())
        return J if self._agrees(output, leaf, J, J.map(torch.abs)) else None

    def _weights(self, like: Tensor) -> Tensor:
        """Positive, and all different."""
        if self._unequal is None:
            self._unequal = 2 + torch.arange(like.shape[-1], device=like.device).double().square().sin()
        return self._unequal.expand_as(like)

    def _agrees(self, output: Tensor, leaf: Tensor, J: _Jacobian, sizes: _Jacobian) -> bool:
        """Whether two more products are those of J."""
        random = self._weights(leaf).flip(-1)
        # A large row would hide a small one.
        equalised = random / sizes.times(random).clamp(1e-15, 1e15)
        weights = torch.stack([random, equalised]).to(output.dtype)
        for weight, actual in zip(weights.double(), self._products(output, leaf, weights), strict=True):
            allowed = torch.finfo(output.dtype).eps ** 0.75 * sizes.transposed_times(weight)
            if not ((actual - J.transposed_times(weight)).abs() <= allowed).all():
                return False
        return True

    def _products(self, output: Tensor, leaf: Tensor, probes: Tensor) -> Tensor:
        self.products += len(probes)
        if len(probes) == 1:
            return _backward(output, leaf, probes[0])[None]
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
