"""L-BFGS in matrix form (Byrd, Nocedal and Schnabel, 1994), and its line search. Vectors are `(1, d)`."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor
from torch.linalg import vector_norm

Point = TypeVar("Point")

_MOST_PAIRS = 100
"""On CVaR, 100 pairs take half the calls of 30."""
_MOST_ENTRIES = 2**24
_LEAST_PAIRS = 5
_UNEVEN = 3e4
"""Curvatures within this factor do better with one number, as those of pixels do."""
_MOST_TRIALS = 12


class SecantPairs(NamedTuple):
    moves: Tensor
    """s, as `(m, d)` with the newest last. Each pair is scaled so that s·y = 1."""
    changes: Tensor
    """y, the changes in the gradient."""
    products: Tensor
    """The upper triangle of SYᵀ."""

    @classmethod
    def empty(cls, like: Tensor) -> Self:
        return cls(like[:0], like[:0], like.new_zeros(0, 0))

    def with_pair(self, move: Tensor, change: Tensor) -> Self:
        if not 0 < (curvature := float(move.mm(change.T))) < math.inf:
            return self
        dropped = int(len(self.moves) >= min(_MOST_PAIRS, max(_MOST_ENTRIES // move.numel(), 5)))
        move, change = move * curvature**-0.5, change * curvature**-0.5
        moves, changes = torch.cat([self.moves[dropped:], move]), torch.cat([self.changes[dropped:], change])
        kept = torch.cat([self.products[dropped:, dropped:], move.new_zeros(1, len(moves) - 1)])
        return type(self)(moves, changes, torch.cat([kept, moves.mm(change.T)], 1))

    def diagonal(self, curvature: float) -> Tensor | float:
        """An initial Hessian: `curvature`, unless the pairs show the coordinates to be badly scaled."""
        if len(self.moves) < _LEAST_PAIRS:
            return curvature
        sizes = (vector_norm(self.changes, dim=0) / vector_norm(self.moves, dim=0)).unsqueeze(0)
        known = (sizes > 0) & sizes.isfinite()
        sizes = sizes.where(known, sizes.where(known, 0.0).amax())
        even = ~(sizes.amax() > _UNEVEN * sizes.amin())
        return (sizes * (self.changes[-1].square() / sizes).sum()).masked_fill(even, curvature)

    def solve(self, right: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """The inverse Hessian times `right`. `initial` stands for it where the pairs say nothing."""
        moves, changes, products = self
        if not len(moves):
            return initial(right)
        alpha = torch.linalg.solve_triangular(products, moves.mm(right.T), upper=True)
        rest = initial(right.addmm(alpha.T, changes, alpha=-1))
        beta = torch.linalg.solve_triangular(products.T, alpha.addmm(changes, rest.T, alpha=-1), upper=False)
        return rest.addmm(beta.T, moves)


def line_search(trial: Callable[[float], tuple[Point, float]], first_slope: float) -> Point | None:
    """A point of a convex function where the slope has eased. `trial(t)` gives a point and the slope there.

    Slopes alone are used (Hager and Zhang, 2005), since differences of values drown in rounding far sooner.
    """
    if not first_slope < 0:
        return None
    step, short, long = 1.0, (0.0, first_slope), None
    for _ in range(_MOST_TRIALS):
        point, slope = trial(step)
        if 0.9 * first_slope <= slope <= -0.7 * first_slope:
            return point
        if slope < 0:
            short = step, slope
        else:
            long = step, slope
        if long is None:
            step *= 4 if slope <= first_slope else min(max(first_slope / (first_slope - slope), 4), 1e3)
        else:
            share = short[1] / (short[1] - long[1]) if math.isfinite(long[1]) else 0.0
            step = short[0] + (long[0] - short[0]) * min(max(share, 0.1), 0.9)
    return None
