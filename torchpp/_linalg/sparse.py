"""Sparse matrices in the layout that multiplies fastest."""

import warnings

import torch
from torch import Tensor


def compress(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """CSR from distinct entries, whose `columns` and `values` are sorted by row and then by column."""
    if values.device.type == "mps":
        raise NotImplementedError("MPS has no sparse products, so solve this problem on the CPU.")
    # The CPU kernels convert wider indices on every call.
    index = torch.int32 if max(len(values), *shape) < 2**31 else torch.int64
    starts = torch.nn.functional.pad(rows.bincount(minlength=shape[0]).cumsum(0), (1, 0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts.to(index), columns.to(index), values, shape, device=values.device, check_invariants=False
        )


def compress_unsorted(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    order = (rows * shape[1] + columns).argsort()
    return compress(rows, columns[order], values[order], shape)


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """A CSR matrix times each of `vectors`, `(batch, ..., length)`."""
    flat = vectors.flatten(0, -2)
    # On a CPU the kernel for one vector is much the fastest, and an element has at most two.
    singly = len(vectors) == 1 and vectors.is_cpu
    product = torch.stack([matrix.mv(each) for each in flat]) if singly else (matrix @ flat.T).T
    return product.reshape(*vectors.shape[:-1], -1)
