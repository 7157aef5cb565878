"""Monotone maps `(..., d) -> (..., d)`, to pass as F."""

from torchpp._pickles import publish
from torchpp.operators._affine import Affine
from torchpp.operators._base import Operator
from torchpp.operators._convex_gradient import ConvexGradient
from torchpp.operators._gradient import Gradient
from torchpp.operators._monotone_conv import MonotoneConv2d
from torchpp.operators._monotone_linear import MonotoneLinear
from torchpp.operators._monotone_network import MonotoneNetwork
from torchpp.operators._monotonized import Monotonized

__all__ = [
    "Affine",
    "ConvexGradient",
    "Gradient",
    "MonotoneConv2d",
    "MonotoneLinear",
    "MonotoneNetwork",
    "Monotonized",
    "Operator",
]
publish(__name__)
