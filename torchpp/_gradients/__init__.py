"""Implicit gradients. A solve keeps no graph; this package attaches one to its answer."""

from torchpp._gradients.attach import attach_gradients

__all__ = ["attach_gradients"]
