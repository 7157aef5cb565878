"""Tensors whose values a constructor cannot check."""

import torch
from torch import Tensor


def is_unreadable(tensor: Tensor) -> bool:
    """Whether no branch may depend on its values. Under vmap a solve checks them once it has them all."""
    functorch = torch._C._functorch
    while functorch.is_gradtrackingtensor(tensor):
        tensor = functorch.get_unwrapped(tensor)
    return tensor.is_meta or functorch.is_batchedtensor(tensor)
