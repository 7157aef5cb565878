"""Closed convex sets, each with its projection."""

from torchpp.sets._base import ConvexSet
from torchpp.sets._box import Box, NonNegative
from torchpp.sets._product import Product
from torchpp.sets._simplex import Simplex

__all__ = ["Box", "ConvexSet", "NonNegative", "Product", "Simplex"]
