"""Call the solver as a command does."""

import warnings
from argparse import Namespace
from typing import Any

from torch import Tensor

import torchpp
from torchpp._cli.arguments import STEP_PARAMETERS
from torchpp._cli.terminal import UsageError, show_error
from torchpp._problems.task import Problem


def solve_game(game: Problem, anchor: Tensor | None, **settings: Any) -> torchpp.Solution:
    """Solve without a Python warning: the command prints the solution's own message."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpp.ConvergenceWarning)
        warnings.filterwarnings("always", "Cannot write|The checkpoint", RuntimeWarning)
        warnings.showwarning = lambda message, *_, **__: show_error(f"warning: {message}")
        try:
            return torchpp.solve(game, anchor, progress=True, **settings)
        except (ValueError, TypeError) as error:
            raise UsageError(str(error)) from error


def choose_method(options: Namespace) -> Any:
    """The method that --method and its parameters name, or None to leave the choice to the solver."""
    if options.method == "auto":
        return None
    kind = getattr(torchpp.methods, options.method.title().replace("-", ""))
    given = {name: value for name in STEP_PARAMETERS if (value := getattr(options, name)) is not None}
    try:
        return kind(**given)
    except ValueError as error:
        raise UsageError(str(error)) from error
