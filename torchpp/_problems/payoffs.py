"""Turn what users pass as payoffs into a checked tensor, dense or sparse COO."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpp._kernel.access import is_surely_finite
from torchpp._problems.inputs import as_real_tensor, require_finite
from torchpp._unreadable import is_unreadable


def read_payoffs(payoffs: Any) -> Tensor:
    if hasattr(payoffs, "tocoo"):
        entries = payoffs.tocoo()
        cells = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        _require_one_matrix(entries.shape)
        values = as_real_tensor(entries.data, "payoffs")
        payoffs = torch.sparse_coo_tensor(cells, values, entries.shape, check_invariants=True)
    if isinstance(payoffs, Tensor) and payoffs.layout != torch.strided:
        tensor = _as_coo(payoffs)
    else:
        tensor = as_real_tensor(payoffs, "payoffs")
    check_payoffs(tensor.coalesce() if tensor.is_sparse else tensor)
    return tensor


def _require_one_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"Sparse payoffs must be one matrix (n, m), not {tuple(shape)}. A batch must be dense."
        )


def _as_coo(payoffs: Tensor) -> Tensor:
    """The one sparse layout that modules can copy."""
    _require_one_matrix(payoffs.shape)
    if payoffs.is_complex():
        raise TypeError(f"payoffs must be real, not {payoffs.dtype}.")
    if isinstance(payoffs, nn.Parameter):
        if not payoffs.is_sparse:
            raise TypeError("A sparse parameter must have the COO layout.")
        return payoffs
    payoffs = payoffs.to_sparse_coo()
    if payoffs.dense_dim():
        return as_real_tensor(payoffs.to_dense(), "payoffs")
    return (payoffs if payoffs.is_floating_point() else payoffs.double()).coalesce()


def check_payoffs(payoffs: Tensor) -> None:
    if payoffs.numel() == 0:
        raise ValueError(f"payoffs is empty: its shape is {tuple(payoffs.shape)}.")
    if payoffs.ndim < 2:
        raise ValueError(f"payoffs must have shape (..., n, m), not {tuple(payoffs.shape)}.")
    if payoffs.is_sparse:
        for entry in (~payoffs.values().isfinite()).nonzero()[:1, 0]:
            cell, value = payoffs.indices()[:, entry].tolist(), payoffs.values()[entry].item()
            raise ValueError(f"payoffs{cell} is {value}: every entry must be finite.")
    # A sum is the quickest pass, and makes no copy.
    elif not (is_surely_finite(payoffs) or is_unreadable(payoffs) or math.isfinite(payoffs.detach().sum())):
        require_finite(payoffs, "payoffs")
