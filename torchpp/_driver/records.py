"""What a solve gives to the user. Numbers have the batch's shape, and vectors that shape plus `(d,)`."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor

from torchpp._driver.summary import describe
from torchpp._problems.variables import Variables

MaybeNone: TypeAlias = Any
"""None for other kinds of problem. Users know their kind, so a type checker should not make them test."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The best certified point of each batch element.

    Attributes:
        point: The answer y, inside the set. For a game, the players' strategies joined in order.
        converged: Whether the certificate meets the tolerance and, if asked, shows the point to be nearest.
        status: A `Status` code.
        message: The outcome of the whole solve, and what to try if it failed.
        v: With `epsilon`, the certificate: v lies in the ε-enlargement of F + B at `point`.
        epsilon: See `v`.
        scale: What `tol` was multiplied by.
        distance_bound: No solution is closer to the anchor than this.
        error_bound: ‖point − solution‖ is at most this, by F's modulus; infinite where none is known.
        anchor: The anchor that was used.
        strategies: For a game, one tensor for each player.
        value: For a zero-sum game, xᵀAy.
        gap: For a zero-sum game, the duality gap.
        multipliers: Those of the set's constraints by argument name, or a tuple of such for a product or an
            intersection; None if no set has rows. F(z) + Σ λ∇c(z) = 0, with λ ≥ 0 for c(z) ≤ 0.
        steps: The steps taken, for the slowest element.
        operator_calls: Calls of F on the batch. A Jacobian product counts as one; a factorisation does not.
        passes: How often the solve went through the problem's `data`; 0 if it has none.
        method: The name of the method that ran.
        log_dir: Where the TensorBoard run is: a `Path`, or a string for a URL.

    Example:
        ```python
        import torch, torchpp

        solution = torchpp.solve(torchpp.MatrixGame(torch.randn(8, 3, 4)))
        print(solution.converged.shape, solution.point.shape)  # (8,) and (8, 7)
        ```
    """

    __module__ = "torchpp"

    point: Tensor
    converged: Tensor
    status: Tensor
    message: str
    v: Tensor
    epsilon: Tensor
    scale: Tensor
    distance_bound: Tensor
    error_bound: Tensor = field(default=cast(Tensor, None))
    anchor: Tensor = field(repr=False)
    strategies: tuple[Tensor, ...] | MaybeNone = field(repr=False)
    value: Tensor | MaybeNone
    gap: Tensor | MaybeNone
    steps: int
    operator_calls: int
    passes: int = 0
    method: str
    log_dir: Path | str | None = None
    multipliers: MaybeNone = field(default=None, repr=False)
    _witness: Tensor | None = field(default=None, repr=False)
    """Lets a later solve recompute `distance_bound` on its own data."""
    _variables: Variables | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.error_bound is None:
            object.__setattr__(self, "error_bound", torch.full_like(self.distance_bound, torch.inf))

    @property
    def variables(self) -> Any:
        """Views of `point` in the form of the problem's `shape`. Without one, `strategies` or `point`."""
        return (
            (self.strategies or self.point) if self._variables is None else self._variables.split(self.point)
        )

    def __str__(self) -> str:
        # Under a transform the tensors are wrappers, whose values cannot be read.
        return repr(self) if torch._C._functorch.is_functorch_wrapped_tensor(self.point) else describe(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a plain dict that `torch.load` reads with `weights_only=True`, whole or not at all."""
        from torchpp._saved.solution import save_solution

        save_solution(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> "Solution":
        """What `save` wrote, with no graph. To certify it on a problem, pass it to `solve` as `start`."""
        from torchpp._saved.solution import load_solution

        return load_solution(path, device)


@dataclass(frozen=True, kw_only=True, eq=False)
class Report:
    """The state of a solve at one check. An element that has ended keeps its last values.

    The fields that a `Solution` also has describe the current point, not the best one. Step 0 is the check
    of the anchor or the start; there the step's own numbers are NaN.

    Attributes:
        iterate: The paper's x_{k+1}; for a long-step method, its current point.
        centre: The point w̃ whose proximal step the triple approximates.
        step_length: That step's λ.
        accepted: Whether the triple passes the relative-error test. Algorithm 1 moves only if it does.
        step_gap: ‖x_{k+1} − x_k‖.
        prox_gap: ‖y − w̃‖.
        anchor_distance: ‖x_{k+1} − x₀‖.

    Example:
        ```python
        import torchpp

        for report in torchpp.iterate(torchpp.MatrixGame([[1, 0], [0, 2]])):
            print(report.step, report.gap)
        ```
    """

    __module__ = "torchpp"

    step: int
    point: Tensor
    status: Tensor
    v: Tensor
    epsilon: Tensor
    gap: Tensor | MaybeNone
    scale: Tensor
    distance_bound: Tensor
    iterate: Tensor
    centre: Tensor
    step_length: Tensor
    accepted: Tensor
    step_gap: Tensor
    prox_gap: Tensor
    anchor_distance: Tensor
    operator_calls: int
    passes: int = 0
