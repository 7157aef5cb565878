"""One cycle of GMRES on a batch of systems."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpp._batch import dot
from torchpp.methods._newton.kernels import length


class Krylov(NamedTuple):
    solution: Tensor
    weights: Tensor
    """`(batch, 1, k)`: the solution as a combination of the k vectors that were multiplied."""
    left: Tensor
    """The residual, as a fraction of the right side."""


def gmres(multiply: Callable[[Tensor], Tensor], right: Tensor, goal: Tensor, limit: int) -> Krylov:
    """Reduce each residual to the fraction `goal`, in at most `limit` products with a matrix of norm near 1.

    An element that has met its goal, or has a zero right side, is multiplied by zero from then on.
    """
    batch, dimension = right.shape
    tiny = torch.finfo(right.dtype).tiny
    size = length(right)
    basis = right.new_empty(limit + 1, batch, dimension).transpose(0, 1)
    hessenberg = right.new_zeros(batch, limit, limit + 1)
    # The residual is 1/‖null‖, where null starts with 1 and is orthogonal to the Hessenberg's columns.
    null = right.new_zeros(batch, limit + 1)
    null[:, 0] = 1
    growth, enough = torch.ones_like(size), 1 / goal
    vector = right / size.clamp(min=tiny)
    for k in range(1, limit + 1):
        basis[:, k - 1] = vector
        known = basis[:, :k]
        product = multiply(vector).unsqueeze(1)
        column = torch.bmm(product, known.mT)
        product = torch.baddbmm(product, column, known, alpha=-1)
        # One pass of Gram-Schmidt loses orthogonality just when the residual gets small.
        again = torch.bmm(product, known.mT)
        product = torch.baddbmm(product, again, known, alpha=-1).squeeze(1)
        column = (column + again).squeeze(1)
        height = vector_norm(product, dim=-1, keepdim=True)
        hessenberg[:, k - 1, : k + 1] = torch.cat([column, height], -1)
        entry = dot(null[:, :k], column) / -height
        null[:, k : k + 1] = entry
        growth = growth.hypot(entry)
        # NaN, from an element that has stopped, fails this test too.
        going = growth < enough
        if not going.any():
            break
        vector = (product / height).where(going, 0.0)
    matrix = hessenberg[:, :k, : k + 1].mT
    q, r = torch.linalg.qr(matrix)
    r = r + torch.diag_embed((r.diagonal(dim1=-2, dim2=-1) == 0).to(r.dtype))
    weights = torch.linalg.solve_triangular(r, q[:, :1].mT, upper=True)
    miss = (matrix @ weights).squeeze(-1)
    miss[:, 0] -= 1
    weights = weights.mT * size.unsqueeze(-1)
    return Krylov((weights @ basis[:, :k]).squeeze(1), weights, vector_norm(miss, dim=-1, keepdim=True))
