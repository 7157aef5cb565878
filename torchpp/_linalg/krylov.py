"""One cycle of GMRES on a batch of systems."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._batch import length


class Krylov(NamedTuple):
    solution: Tensor
    weights: Tensor
    """`(batch, 1, k)`: the solution as a combination of the k vectors that were multiplied."""
    left: Tensor
    """The residual, as a fraction of the right side."""
    triangle: Tensor
    """R, for the matrix on the span of those vectors."""

    def largest_gain(self) -> Tensor:
        """About 1 over the matrix's least singular value on that span, by inverse iteration."""
        vector, triangle = self.weights.mT, self.triangle
        for upper in (False, True, False):
            vector = vector / vector_norm(vector, dim=1, keepdim=True).clamp(
                min=torch.finfo(vector.dtype).tiny
            )
            vector = torch.linalg.solve_triangular(triangle if upper else triangle.mT, vector, upper=upper)
        return vector_norm(vector, dim=1)


def gmres(multiply: Callable[[Tensor], Tensor], right: Tensor, goal: Tensor, limit: int) -> Krylov:
    """Reduce each residual to the fraction `goal`, in at most `limit` products with a matrix of norm near 1.

    An element that has met its goal, or has a zero right side, is multiplied by zero from then on.
    """
    batch, dimension = right.shape
    tiny = torch.finfo(right.dtype).tiny
    size = length(right)
    basis = right.new_empty(limit, batch, 1, dimension)
    stacked = basis.squeeze(2).transpose(0, 1)
    hessenberg = right.new_zeros(batch, limit, limit + 1)
    # The residual is 1/‖null‖, where null starts with 1 and is orthogonal to the Hessenberg's columns.
    null = right.new_ones(batch, 1, 1)
    enough = (1 / goal).unsqueeze(-1)
    vector = (right / size.clamp(min=tiny)).unsqueeze(1)
    for k in range(1, limit + 1):
        basis[k - 1] = vector
        known = stacked.narrow(1, 0, k)
        across = known.mT
        product = multiply(vector.squeeze(1)).unsqueeze(1)
        column = product.bmm(across)
        product = product.baddbmm(column, known, alpha=-1)
        # One pass of Gram-Schmidt loses orthogonality just when the residual gets small.
        again = product.bmm(across)
        product.baddbmm_(again, known, alpha=-1)
        height = vector_norm(product, dim=-1, keepdim=True)
        hessenberg[:, k - 1 : k, : k + 1] = torch.cat([column.add_(again), height], -1)
        null = torch.cat([null, null.bmm(column.mT).div_(height).neg_()], -1)
        # NaN, from an element that has stopped, fails this test too.
        going = vector_norm(null, dim=-1, keepdim=True) < enough
        if not going.any():
            break
        vector = product.div_(height) if batch == 1 else product.div_(height).where(going, 0.0)
    matrix = hessenberg[:, :k, : k + 1].mT
    q, r = torch.linalg.qr(matrix) if matrix.is_cpu else _hessenberg_qr(matrix, null)
    r = r + torch.diag_embed((r.diagonal(dim1=-2, dim2=-1) == 0).to(r.dtype))
    weights = torch.linalg.solve_triangular(r, q[:, :1].mT, upper=True)
    miss = (matrix @ weights).squeeze(-1)
    miss[:, 0] -= 1
    weights = weights.mT * size.unsqueeze(-1)
    return Krylov((weights @ stacked[:, :k]).squeeze(1), weights, vector_norm(miss, dim=-1, keepdim=True), r)


def _hessenberg_qr(matrix: Tensor, null: Tensor) -> tuple[Tensor, Tensor]:
    """From the vector `(batch, 1, k + 1)` that is orthogonal to its columns. CUDA's QR loops over a batch.

    Column j of Q is the unit vector in the first j + 2 coordinates that is orthogonal to `null` and to the
    columns before it. `null` is infinite or NaN from where an element has stopped.
    """
    huge = torch.finfo(null.dtype).max ** 0.4
    null = null.nan_to_num(0.0).clamp(-huge, huge)
    leading = null.new_ones(null.shape[-1], null.shape[-1]).triu()
    lengths = (null.square() @ leading).sqrt()
    before, after = lengths[..., :-1], lengths[..., 1:]
    q = (null.mT / before * (null[..., 1:] / -after)).triu()
    q.diagonal(-1, -2, -1).copy_((before / after).squeeze(1))
    return q, (q.mT @ matrix).triu()
