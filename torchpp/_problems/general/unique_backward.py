"""Gradients of an inclusion that is known to have one solution, which the anchor does not move."""

from torch import Tensor

from torchpp._problems.backward import Pullback, Solved
from torchpp._problems.general.backward import inclusion_pullback
from torchpp._problems.general.task import InclusionTask


def unique_pullback(task: InclusionTask, answer: Solved, anchor: Tensor | None) -> Pullback | None:
    return inclusion_pullback(task, answer._replace(select="any"), anchor)
