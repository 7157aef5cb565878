"""(J + diagonal)⁻¹ for a block-diagonal J, and each block's part of C·(J + diagonal)⁻¹·Cᵀ.

J is `(1 or batch, blocks, width, width)`, and C is `(1 or batch, blocks, rows met, width)`.
"""

import torch
from torch import Tensor

from torchpp._linalg.kkt import Solve
from torchpp._linalg.matrices import BlockDiagonal

_NARROW = 8
"""Up to this width, a loop over a block's columns beats batched kernels, which loop over the blocks."""


def has_blocks_last(width: int, symmetric: bool) -> bool:
    """Whether the parts are `(batch, rows, rows, blocks)`, and not `(batch, blocks, rows, rows)`."""
    return width == 1 or (symmetric and width <= _NARROW)


class BlockElimination:
    def __init__(self, J: Tensor, C: Tensor, symmetric: bool) -> None:
        self._J, self._C, self._symmetric, self._width = J, C, symmetric, J.shape[-1]
        self._blocks_last = has_blocks_last(self._width, symmetric)
        if self._width == 1:
            rows = C.squeeze(-1).mT.contiguous()
            self._table = rows.unsqueeze(1) * rows.unsqueeze(2)
        elif self._blocks_last:
            parts = J, torch.eye(self._width, dtype=J.dtype, device=J.device), C.mT
            sizes = max(len(J), len(C)), J.shape[1], -1, -1
            self._table = torch.cat([part.expand(sizes) for part in parts], -1).movedim(1, -1).contiguous()

    def __call__(self, diagonal: Tensor) -> tuple[Solve, Tensor]:
        if self._width == 1:
            weights = (self._J.flatten(1) + diagonal).reciprocal_()
            return lambda right, transposed=False: right * weights, self._table * weights[:, None, None]
        diagonal = diagonal.unflatten(1, (-1, self._width))
        if self._blocks_last and (found := self._by_columns(diagonal)) is not None:
            return found
        solve, parts = self._by_blocks(diagonal)
        return solve, parts.movedim(1, -1) if self._blocks_last else parts

    def _by_columns(self, diagonal: Tensor) -> tuple[Solve, Tensor] | None:
        """Cholesky's row operations turn [J, I, Cᵀ] into [Lᵀ, L⁻¹, L⁻¹·Cᵀ]."""
        k, table = self._width, self._table.expand(len(diagonal), -1, -1, -1).clone()
        table.diagonal(0, 1, 2).add_(diagonal)
        for i in range(k):
            row = table[:, i, i:].mul_(table[:, i, i : i + 1].rsqrt())
            table[:, i + 1 :, i + 1 :].addcmul_(row[:, 1 : k - i, None], row[:, None, 1:], value=-1)
        root, half = table[:, :, k : 2 * k], table[:, :, 2 * k :]
        if not root[:, -1, -1].sum().isfinite():
            return None
        parts = half[:, 0, :, None] * half[:, 0, None]
        for i in range(1, k):
            parts.addcmul_(half[:, i, :, None], half[:, i, None])

        def solve(right: Tensor, transposed: bool = False) -> Tensor:
            inner = (root * right.unflatten(1, (1, -1, k)).mT.contiguous()).sum(2, keepdim=True)
            return (root * inner).sum(1).mT.flatten(1)

        return solve, parts

    def _by_blocks(self, diagonal: Tensor) -> tuple[Solve, Tensor]:
        C, blocks = self._C, self._J.expand(len(diagonal), -1, -1, -1).clone()
        blocks.diagonal(0, 2, 3).add_(diagonal)
        if self._symmetric:
            lower, failed = torch.linalg.cholesky_ex(blocks.mT)
            if not failed.any():
                identity = torch.eye(self._width, dtype=C.dtype, device=C.device)
                root = BlockDiagonal(torch.linalg.solve_triangular(lower, identity, upper=False))
                half = C @ root.values.mT
                parts = half @ half.mT
                return lambda right, transposed=False: root.transposed_times(root.times(right)), parts
        inverse = BlockDiagonal(torch.linalg.inv_ex(blocks).inverse)

        def solve(right: Tensor, transposed: bool = False) -> Tensor:
            return inverse.transposed_times(right) if transposed else inverse.times(right)

        return solve, C @ inverse.values @ C.mT
