"""Follow the logit equilibria of a table or a tree as the temperature falls."""

from torchpp.methods._smooth.method import LogitPath

__all__ = ["LogitPath"]
