"""Hide a function from `torch.compile`, whose tracer would unroll a solve's loops and stop at each check."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from torch._compile import _disable_dynamo

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def opaque(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`torch.compiler.disable`, without the seconds that it takes to import the compiler."""
    hidden = _disable_dynamo(function)

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return (hidden if "torch._dynamo" in sys.modules else function)(*arguments, **keywords)

    return call
