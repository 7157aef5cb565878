"""Follow the logit equilibria of a matrix game as the temperature falls."""

from torchpp.methods._smooth.method import LogitPath

__all__ = ["LogitPath"]
