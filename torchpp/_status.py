"""How a solve ends."""

import sys
import warnings
from enum import IntEnum

_LIBRARIES = ("torch", "torchpp", "contextlib")


class Status(IntEnum):
    """The outcome for one batch element. `Solution.status` holds these codes, in the batch's shape.

    Example:
        ```python
        import torchpp

        solution = torchpp.solve(torchpp.MatrixGame([[1, 0], [0, 2]]))
        print(torchpp.Status(solution.status.item()).name)  # CONVERGED
        ```
    """

    __module__ = "torchpp"

    CONVERGED = 0
    RUNNING = 1
    """Seen only in a `Report`."""
    MAX_STEPS = 2
    MAX_SECONDS = 3
    STOPPED = 4
    """A callback returned True."""
    NOT_NEAREST = 5
    """The point solves the problem, but is not certified to be the nearest solution."""
    PRECISION_LIMIT = 6
    """Rounding keeps the certificate from reaching the tolerance."""
    NOT_FINITE = 7
    """The operator keeps returning NaN or infinity."""
    INVALID_STEP = 8
    """A constant or an inner solver given to the method proved wrong, or its steps stalled."""
    DISCONTINUOUS = 9
    """The operator jumps: no step is short enough."""
    DIVERGED = 10
    """The points grew too large to compute with, as they do where there is no solution."""
    RANDOM_OPERATOR = 11
    """Two calls at one point gave different values, so no certificate can be trusted."""


class ConvergenceWarning(UserWarning):
    """A solve did not converge, or found one of its assumptions to be false.

    Example:
        ```python
        import warnings

        import torchpp

        with warnings.catch_warnings(action="error", category=torchpp.ConvergenceWarning):
            torchpp.solve(torchpp.MatrixGame([[1, 0], [0, 2]]))  # It would raise if it did not converge.
        ```
    """

    __module__ = "torchpp"


def warn_caller(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """At the user's own line, however many frames of ours and of torch's lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
