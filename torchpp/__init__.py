"""Monotone games and inclusions in PyTorch: the solution nearest a point you choose, with a certificate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchpp._pickles import restore_moved_modules

if TYPE_CHECKING:
    from torchpp import distributed, methods, openspiel, operators, optim, sets, terms
    from torchpp._api import iterate, solve
    from torchpp._driver.records import Report, Solution
    from torchpp._layer import EquilibriumLayer
    from torchpp._load import load
    from torchpp._problems.general.game import Game
    from torchpp._problems.general.inclusion import Inclusion
    from torchpp._problems.general.monotonicity import check_monotone
    from torchpp._problems.matrix.game import MatrixGame
    from torchpp._problems.trees.game import TreeGame
    from torchpp._status import ConvergenceWarning, Status

__version__ = "0.1.0"
restore_moved_modules()

__all__ = [
    "ConvergenceWarning",
    "EquilibriumLayer",
    "Game",
    "Inclusion",
    "MatrixGame",
    "Report",
    "Solution",
    "Status",
    "TreeGame",
    "check_monotone",
    "distributed",
    "iterate",
    "load",
    "methods",
    "openspiel",
    "operators",
    "optim",
    "sets",
    "solve",
    "terms",
]

# Names load on first use, so that `torchpp --help` does not wait for torch.
_HOMES = {
    "ConvergenceWarning": "_status",
    "EquilibriumLayer": "_layer",
    "Game": "_problems.general.game",
    "Inclusion": "_problems.general.inclusion",
    "MatrixGame": "_problems.matrix.game",
    "Report": "_driver.records",
    "Solution": "_driver.records",
    "Status": "_status",
    "TreeGame": "_problems.trees.game",
    "check_monotone": "_problems.general.monotonicity",
    "iterate": "_api",
    "load": "_load",
    "solve": "_api",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"torchpp.{_HOMES[name]}"), name)
        if name in __all__:
            return import_module(f"torchpp.{name}")
        raise AttributeError(f"module 'torchpp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
