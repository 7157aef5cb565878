"""The methods that `solve` takes. docs/methods.md says what each guarantees and how to choose."""

from torchpp._pickles import publish
from torchpp.methods._base import Method
from torchpp.methods._baselines.anchored_extragradient import AnchoredExtragradient
from torchpp.methods._baselines.golden_ratio import GoldenRatio
from torchpp.methods._baselines.inertial_tseng import InertialTseng
from torchpp.methods._baselines.optimistic import Optimistic
from torchpp.methods._interior.method import InteriorPoint
from torchpp.methods._lagrangian.method import AugmentedLagrangian
from torchpp.methods._newton import Newton
from torchpp.methods._paper.extragradient import Extragradient
from torchpp.methods._paper.forward_backward import ForwardBackward
from torchpp.methods._paper.proximal_point import ProximalPoint
from torchpp.methods._paper.tseng import Tseng
from torchpp.methods._pdhg.method import PrimalDual
from torchpp.methods._smooth import LogitPath
from torchpp.methods._working_set import WorkingSet

__all__ = [
    "AnchoredExtragradient",
    "AugmentedLagrangian",
    "Extragradient",
    "ForwardBackward",
    "GoldenRatio",
    "InertialTseng",
    "InteriorPoint",
    "LogitPath",
    "Method",
    "Newton",
    "Optimistic",
    "PrimalDual",
    "ProximalPoint",
    "Tseng",
    "WorkingSet",
]
publish(__name__)
