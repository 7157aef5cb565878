"""Closed convex sets, each with its projection."""

from torchpp._pickles import publish
from torchpp.sets._affine import Affine
from torchpp.sets._ball import Ball, L1Ball
from torchpp.sets._base import ConvexSet
from torchpp.sets._box import Box, NonNegative
from torchpp.sets._capped_simplex import CappedSimplex
from torchpp.sets._cone import SecondOrderCone
from torchpp.sets._halfspace import HalfSpace
from torchpp.sets._intersection import Intersection
from torchpp.sets._polyhedron import Polyhedron
from torchpp.sets._product import Product
from torchpp.sets._simplex import Simplex
from torchpp.sets._spectral import PSDCone, Spectraplex
from torchpp.sets._sublevel import Sublevel

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "CappedSimplex",
    "ConvexSet",
    "HalfSpace",
    "Intersection",
    "L1Ball",
    "NonNegative",
    "PSDCone",
    "Polyhedron",
    "Product",
    "SecondOrderCone",
    "Simplex",
    "Spectraplex",
    "Sublevel",
]
publish(__name__)
