"""Proximal terms, each with its resolvent."""

from torchpp.sets._base import ProximalTerm

__all__ = ["ProximalTerm"]
