"""The default method for a problem."""

from typing import Any

from torchpp._problems.matrix_task import MatrixTask
from torchpp._problems.task import Task
from torchpp.methods import InteriorPoint, Newton
from torchpp.methods._base import Method


def choose_method(task: Task, nearest: bool) -> Method[Any]:
    if isinstance(task, MatrixTask):
        return InteriorPoint()
    return Newton()
