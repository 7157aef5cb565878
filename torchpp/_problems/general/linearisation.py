"""The linearised inclusion, in the unknown u = y + γb of Robinson's normal map.

With P the resolvent's Jacobian, a change s in u moves y by Ps and v = F(y) + b by Gs, for G = JP + (I − P)/γ.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import dot, largest, length, norm, smallest, times
from torchpp._linalg import portable
from torchpp._linalg.krylov import Krylov, gmres
from torchpp.operators._jacobians import ResolventJacobian, random_signs

LARGE_BATCH = 2**14
"""With so many numbers GMRES spends more time on its basis than on the products."""
_BASIS_ENTRIES = 2**26
_MOST_PRODUCTS = 200
_DENSE_ENTRIES = 2**22
_DENSE_DIMENSION = 1024
_FLAT = 4
"""Up to this many roundings of J's entries, a slope may be zero."""


def dense_fits(like: Tensor) -> bool:
    """Whether the Jacobians of such a batch can be stored and factorised at each step."""
    return like.shape[-1] <= _DENSE_DIMENSION and like.numel() * like.shape[-1] <= _DENSE_ENTRIES


def krylov_limit(like: Tensor) -> int:
    """The most basis vectors for GMRES on such a batch."""
    return min(like.shape[-1], _MOST_PRODUCTS, max(_BASIS_ENTRIES // like.numel(), 10))


def middle(steps: Tensor) -> Tensor:
    """For coordinates that must share a step: it is then too long and too short by the same factor."""
    return largest(steps).sqrt() * smallest(steps).sqrt()


class NewtonMatrix(NamedTuple):
    """G + shift·P. J is left to the caller, as a matrix or as products."""

    resolvent: ResolventJacobian
    gamma: Tensor
    shift: Tensor
    stiffness: Tensor | None = None
    """Of J + shift in each coordinate, where those are unlike. The system is equilibrated by it."""

    def combine(self, s: Tensor, move: Tensor, change: Tensor) -> Tensor:
        """γ times the matrix times s, from Ps and JPs."""
        return (s - move).addcmul_(self.gamma, change.addcmul(self.shift, move))

    def factorise(self, jacobian: Tensor) -> Callable[[Tensor], Tensor]:
        """The inverse of γ times the matrix. I − P comes first, or a small shift would be rounded away."""
        gamma, diagonal = self.gamma, self.resolvent.diagonal
        matrix = jacobian * gamma.unsqueeze(-1)
        matrix.diagonal(dim1=-2, dim2=-1).add_(gamma * self.shift)
        if diagonal is not None:
            matrix.mul_(diagonal.unsqueeze(-2)).diagonal(dim1=-2, dim2=-1).add_(1 - diagonal)
        else:
            projector = self.resolvent.matrix()
            complement = -projector
            complement.diagonal(dim1=-2, dim2=-1).add_(1)
            matrix = complement.baddbmm_(matrix, projector)
        # Partial pivoting needs rows of like size, and is blind to the columns'.
        rows = self.row_weights()
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix.mul_(rows.unsqueeze(-1)))
        return lambda right: portable.lu_solve(factors, pivots, (rows * right).unsqueeze(-1)).squeeze(-1)

    def row_weights(self) -> Tensor:
        if self.stiffness is None:
            return torch.ones_like(self.gamma)
        weights = 1 / (self.gamma * self.stiffness.sqrt())
        return weights / largest(weights)

    def iterate(
        self, multiply: Callable[[Tensor], Tensor], right: Tensor, goal: Tensor, limit: int
    ) -> Krylov:
        """GMRES on γ times the matrix, equilibrated. `multiply` is the product with J."""

        def product(s: Tensor) -> Tensor:
            move = self.resolvent.times(s)
            return self.combine(s, move, multiply(move))

        if self.stiffness is None:
            return gmres(product, right, goal, limit)
        free = self.resolvent.diagonal
        if free is None:
            signs = random_signs(right, 0)
            free = (self.resolvent.times(signs) != 0).to(right.dtype)
        rows = self.row_weights()
        columns = 1 / (rows * (1 - free + free * self.gamma * self.stiffness))
        krylov = gmres(lambda x: rows * product(columns * x), rows * right, goal, limit)
        return krylov._replace(solution=columns * krylov.solution)


class Linearisation:
    """Solves with G, regularised just enough that a set of many solutions does no harm."""

    def __init__(
        self, matrix: NewtonMatrix, jacobian: Tensor | Callable[[Tensor], Tensor], goal: float
    ) -> None:
        self._matrix, self._goal = matrix, goal
        self.solved = torch.ones_like(matrix.gamma[:, :1], dtype=torch.bool)
        """Where every solve so far has met its goal."""
        self._jacobian = jacobian
        self._inverse = matrix.factorise(jacobian) if isinstance(jacobian, Tensor) else None

    def unknown(self, force: Tensor) -> Tensor:
        """The s with (G + shift·P)s = force."""
        matrix = self._matrix
        right = matrix.gamma * force
        if self._inverse is not None:
            s = self._inverse(right)
        else:
            assert not isinstance(self._jacobian, Tensor)
            goal = torch.full_like(force[:, :1], self._goal)
            s, _, left, _ = matrix.iterate(self._jacobian, right, goal, krylov_limit(force))
            self.solved = self.solved & ((left <= goal**0.6) | (length(force) == 0))
        self.solved = self.solved & s.isfinite().all(-1, keepdim=True)
        return s

    def _move(self, force: Tensor) -> Tensor:
        return self._matrix.resolvent.times(self.unknown(force))

    def unbalanced(self, force: Tensor) -> Tensor:
        """The part of `force` that no move can balance, because it acts along the set of solutions."""
        return self._matrix.shift * self._move(force)

    def response(self, force: Tensor) -> Tensor:
        """The change in u that balances the rest."""
        s = self.unknown(force)
        return s - self.unknown(self._matrix.shift * self._matrix.resolvent.times(s))

    def errors_below_shift(self, residual: Tensor, noise: Tensor, eps: float) -> tuple[Tensor, Tensor]:
        """How far each of the two moves y in a direction that is about as soft as the shift, yet not flat.

        `response` takes that for a direction of solutions. It is none if J's product with it is well above
        the rounding of J's entries.
        """
        jacobian, free = self._jacobian, self._matrix.resolvent.diagonal
        if free is None or not isinstance(jacobian, Tensor):
            return torch.zeros_like(noise[:, :1]), torch.zeros_like(noise[:, :1])
        force = random_signs(free, 9) * free
        for _ in range(4):
            force = self.unbalanced(force / norm(force))
        direction = self._move(force)
        direction = direction / norm(direction)
        # Less would remain of a direction that the shift does not affect.
        soft = norm(force) > 0.1
        slope = norm(free * times(jacobian, direction))
        rounding = eps * norm(free * times(jacobian.square(), direction.square()).sqrt())
        compliance = (1 / slope).where(soft & (slope > _FLAT * rounding), 0.0)
        error, blur = dot(residual, direction).abs(), norm(noise * direction)
        return (error * compliance).nan_to_num(0.0), (blur * compliance).nan_to_num(0.0)

    def shortened(self, move: Tensor) -> Tensor:
        """A move with the same effect. Of many, `response` leads to the one most in soft coordinates."""
        shift = self._matrix.shift
        for _ in range(2):
            along = self.unbalanced(self.unbalanced(self.unbalanced(move))) / shift
            real = dot(along, move) > 0.1 * dot(move / shift, move)
            along = along / norm(along)
            move = move - (dot(along, move) * along).where(real, 0.0)
        return move
