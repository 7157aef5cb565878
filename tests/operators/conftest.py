import pytest


@pytest.fixture
def _not_simulated(request):
    """The simulator is a function mode, and cannot see inside an argument's own `__torch_function__`."""
    if hasattr(request.node, "callspec") and request.node.callspec.params.get("device") == "simulated":
        pytest.skip("needs a real device")
