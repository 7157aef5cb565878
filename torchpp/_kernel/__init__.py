"""The compiled kernel for small dense games. It is optional, and this module imports no torch."""

import os

try:
    from torchpp._kernel import _dense as _dense
except ImportError:
    built = False
else:
    built = True

enabled = built and os.environ.get("TORCHPP_KERNEL") != "0"


def describe() -> str:
    """Which way small games are solved, for `torchpp --version`."""
    if enabled:
        return "compiled kernel"
    return f"tensor path: the kernel is {'turned off by TORCHPP_KERNEL=0' if built else 'not built'}"
