"""Long proximal steps, solved by a semismooth Newton method."""

from torchpp.methods._newton.method import Newton

__all__ = ["Newton"]
