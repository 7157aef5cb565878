import numpy as np
import pytest
import scipy.sparse
import torch

from torchpp import sets
from torchpp.operators import Affine


@pytest.mark.parametrize("lower", [np.array([2.0, 1.0])[::-1], np.array([1, 2], dtype=">f4")])
def test_any_layout_of_an_array_is_read(lower):
    assert sets.Box(lower, 5).project(torch.zeros(2)).tolist() == [1, 2]
    assert Affine(np.eye(2), lower)(torch.zeros(2)).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("lower", "cause"),
    [
        (np.array([1j, 0]), "must be real"),
        ([torch.zeros((), requires_grad=True)] * 2, "lose the gradients. Use torch.stack"),
        (None, "not NoneType"),
        ("0", "not str"),
        (scipy.sparse.eye_array(2, format="csr"), "dense tensor, not csr_array"),
        ([[0, 1], [0]], "equal length"),
    ],
)
def test_what_a_conversion_would_spoil_is_refused(lower, cause):
    with pytest.raises(ValueError, match=f"Box: lower .*{cause}"):
        sets.Box(lower, 5)
