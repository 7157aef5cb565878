"""Products of a few vectors with one large dense matrix, on all the CPU's threads."""

import torch
from torch import Tensor

_LEAST_ENTRIES = 2**19
_LEAST_HEIGHT = 48
_MOST_STRIPS = 128
"""Each strip of a transposed product holds a result of its own until they are summed."""


def multiply(vectors: Tensor, matrix: Tensor) -> Tensor:
    """`(batch, k, n) @ (batch or 1, n, m)`.

    On some processors MKL gives such a thin product one thread. As a batch of strips it gets them all.
    """
    if len(matrix) > 1:
        return torch.bmm(vectors, matrix)
    if len(vectors) == 1 and matrix.is_cpu and matrix.numel() >= _LEAST_ENTRIES:
        by_rows = matrix.stride(-1) == 1
        stored = matrix[0] if by_rows else matrix[0].mT
        count = min(len(stored) // _LEAST_HEIGHT, _MOST_STRIPS)
        if count >= torch.get_num_threads() > 1:
            return (_down if by_rows else _across)(vectors[0], stored, count).unsqueeze(0)
    return torch.bmm(vectors, matrix) if len(vectors) == 1 else vectors @ matrix[0]


def _down(vectors: Tensor, matrix: Tensor, count: int) -> Tensor:
    """vectors @ matrix."""
    end = len(matrix) // count * count
    weights = vectors[:, :end].unflatten(-1, (count, -1)).transpose(0, 1)
    product = torch.bmm(weights, matrix[:end].unflatten(0, (count, -1))).sum(0)
    return product if end == len(matrix) else product.addmm_(vectors[:, end:], matrix[end:])


def _across(vectors: Tensor, matrix: Tensor, count: int) -> Tensor:
    """vectors @ matrix.mT."""
    end = len(matrix) // count * count
    parts = torch.bmm(vectors.expand(count, -1, -1), matrix[:end].unflatten(0, (count, -1)).mT)
    product = parts.transpose(0, 1).flatten(1)
    return product if end == len(matrix) else torch.cat([product, vectors @ matrix[end:].mT], -1)
