"""What the real devices refuse, from PyTorch's documentation and its table of kernels.

Each function sees a call whose result is on the device.
"""

import torch

LIMITED = {"kthvalue", "put_", "histc", "cumsum", "cumsum_", "bincount", "median", "nanmedian"}
"""The calls that `refuse_on_cuda` has to see."""
MISSING_ON_MPS = {
    *(
        f"linalg_{name}"
        for name in ("lu_solve", "eig", "eigh", "eigvalsh", "svd", "svdvals", "pinv", "lstsq")
    ),
    *("sparse_csr_tensor", "to_sparse_csr"),
}


def refuse_on_cuda(name, args, kwargs, result):
    """The calls that have no deterministic kernel in some supported release."""
    if (
        not torch.are_deterministic_algorithms_enabled()
        or torch.is_deterministic_algorithms_warn_only_enabled()
    ):
        return
    if (
        name in ("kthvalue", "put_", "histc")
        or (name in ("cumsum", "cumsum_", "bincount") and result.is_floating_point())
        or (name in ("median", "nanmedian") and (args[1:] or "dim" in kwargs))
    ):
        raise RuntimeError(f"{name} CUDA does not have a deterministic implementation")


def refuse_on_mps(name, args, kwargs, result):
    if result.dtype == torch.float64:
        raise TypeError(f"{name}: the MPS framework doesn't support float64")
    if name in MISSING_ON_MPS or (name == "linalg_matrix_norm" and 2 in args[1:2]):
        raise NotImplementedError(f"{name} is not currently implemented for the MPS device")
