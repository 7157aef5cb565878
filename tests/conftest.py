import pytest
import torch


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    """Tests that take this also run on CUDA wherever it exists."""
    return request.param
