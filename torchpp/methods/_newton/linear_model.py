"""The Newton system ((J + ρ)P + (I − P)/γ)·s = −r, where J and P are the Jacobians of F and the resolvent."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import dot, norm, times
from torchpp._problems.inclusion_task import InclusionTask
from torchpp._problems.task import CallCounter
from torchpp.methods._newton.derivatives import NotDifferentiableError, Tape
from torchpp.methods._newton.gmres import gmres
from torchpp.methods._newton.normal_map import Point, evaluate, evaluate_on_tape

_BASIS_ENTRIES = 2**26
_MOST_PRODUCTS = 200
_DENSE_ENTRIES = 2**22
_DENSE_DIMENSION = 1024
_TINY_DIMENSION = 12


class System(NamedTuple):
    point: Point
    gamma: Tensor
    pull: Tensor
    """ρ."""
    residual: Tensor
    """Zero for an element that needs no direction."""
    goal: Tensor
    """The fraction of the residual that may be left."""


class LinearModel:
    """What is known of F's derivative. All elements share one way of getting it, as they share each call.

    GMRES comes first. Once it has cost a good part of what a dense J would, J is formed, and then kept up to
    date by secant updates. While it predicts F well a direction costs no call; when it does not, it
    preconditions GMRES until that has again cost enough to form J anew.
    """

    def __init__(self, task: InclusionTask) -> None:
        self._task = task
        batch, dimension = task.anchor.shape
        self._limit = min(dimension, _MOST_PRODUCTS, max(_BASIS_ENTRIES // (batch * dimension), 10))
        fits = dimension <= _DENSE_DIMENSION and batch * dimension**2 <= _DENSE_ENTRIES
        self._tiny = dimension <= _TINY_DIMENSION
        self._rent = 0 if self._tiny else dimension // RENT if fits else None
        self._spent = 0
        self._differentiable = True
        self._verified = False
        self._tape: Tape | None = None
        self._jacobian: Tensor | None = None

    def evaluate(self, u: Tensor, gamma: Tensor) -> Point:
        """The point at u, with F's graph kept in case the next direction starts there."""
        self._tape = None
        if not self._differentiable or self._jacobian is not None:
            return evaluate(self._task, u, gamma)
        point, self._tape = evaluate_on_tape(self._task, u, gamma)
        return point

    def learn(self, old: Point, new: Point) -> Tensor | None:
        """Broyden's update of a dense J. Returns the error of its prediction of F."""
        if self._jacobian is None:
            return None
        move = new.y - old.y
        miss = new.force - old.force - times(self._jacobian, move)
        error = norm(miss)
        # A miss within rounding teaches nothing, and divided by a short move would spoil J.
        telling = (error > 4 * self._task.rounding(norm(new.y))) & error.isfinite()
        weight = (move / dot(move, move)).nan_to_num(0.0, 0.0, 0.0)
        self._jacobian = self._jacobian.baddbmm(miss.where(telling, 0.0).unsqueeze(-1), weight.unsqueeze(-2))
        return error.where(telling, 0.0)

    def solve(self, system: System, *, taped: bool, trusted: bool, suspect: bool) -> tuple[Tensor, Tensor]:
        """The direction s, and the fraction of the residual that it leaves.

        Args:
            system: What to solve.
            taped: Whether the last evaluation was at the system's point.
            trusted: Whether a dense J has been predicting well.
            suspect: Whether a direction has failed, which a wrong derivative would explain.
        """
        if not taped:
            self._tape = None
        if self._differentiable:
            try:
                return self._solve_by_autograd(system, trusted, suspect)
            except NotDifferentiableError:
                self._differentiable, self._tape, self._jacobian = False, None, None
        return self._iterate(system, lambda s: self._differences(system, s), self._limit)

    def _solve_by_autograd(self, system: System, trusted: bool, suspect: bool) -> tuple[Tensor, Tensor]:
        task, gamma = self._task, system.gamma
        resolvent = None
        if task.B is not None:
            resolvent = Tape(lambda u: task.resolvent(u, gamma), system.point.unknown(gamma), CallCounter())

        def products(s: Tensor) -> tuple[Tensor, Tensor]:
            dy = s if resolvent is None else resolvent.times(s)
            return dy, self._tape_at(system).times(dy) if task.has_operator() else torch.zeros_like(dy)

        if suspect and not self._verified:
            self._verify(system, products)
        due = self._rent is not None and self._spent >= self._rent
        if due and not (trusted and self._jacobian is not None):
            self._jacobian, self._spent, trusted = self._dense(system), 0, True
        limit = self._limit if self._rent is None else min(self._limit, max(self._rent - self._spent, 4))
        if self._jacobian is None:
            return self._iterate(system, products, limit)
        invert = self._factorise(system, self._jacobian, resolvent)
        if trusted:
            return invert(-gamma * system.residual), torch.zeros_like(gamma)
        return self._iterate_and_learn(system, products, invert, limit)

    def _tape_at(self, system: System) -> Tape:
        if self._tape is None:
            self._tape = Tape(self._task.operator, system.point.y, self._task.calls)
        return self._tape

    def _dense(self, system: System) -> Tensor:
        if self._task.has_operator():
            return self._tape_at(system).matrix()
        return torch.diag_embed(torch.zeros_like(system.residual))

    def _factorise(
        self, system: System, jacobian: Tensor, resolvent: Tape | None
    ) -> Callable[[Tensor], Tensor]:
        """The inverse of γ times the dense Newton matrix."""
        matrix = jacobian * system.gamma.unsqueeze(-1)
        matrix.diagonal(dim1=-2, dim2=-1).add_(system.gamma * system.pull)
        if resolvent is not None:
            projector = resolvent.matrix()
            # I − P is formed first, so that a small γρ is not rounded away beside 1.
            rest = -projector
            rest.diagonal(dim1=-2, dim2=-1).add_(1)
            matrix = rest.baddbmm_(matrix, projector)
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        return lambda right: torch.linalg.lu_solve(factors, pivots, right.unsqueeze(-1)).squeeze(-1)

    def _iterate(
        self, system: System, products: Callable[[Tensor], tuple[Tensor, Tensor]], limit: int
    ) -> tuple[Tensor, Tensor]:
        def multiply(s: Tensor) -> Tensor:
            self._spent += 1
            dy, change = products(s)
            return (s - dy).addcmul_(system.gamma, change.addcmul(system.pull, dy))

        krylov = gmres(multiply, -system.gamma * system.residual, system.goal, limit)
        return krylov.solution, krylov.left

    def _iterate_and_learn(
        self,
        system: System,
        products: Callable[[Tensor], tuple[Tensor, Tensor]],
        invert: Callable[[Tensor], Tensor],
        limit: int,
    ) -> tuple[Tensor, Tensor]:
        """Preconditioned GMRES. J is then made to agree with every product that it took."""
        tried: list[tuple[Tensor, Tensor, Tensor]] = []

        def multiply(vector: Tensor) -> Tensor:
            self._spent += 1
            s = invert(vector).nan_to_num(0.0, 0.0, 0.0)
            dy, change = products(s)
            tried.append((s, dy, change))
            return (s - dy).addcmul_(system.gamma, change.addcmul(system.pull, dy))

        krylov = gmres(multiply, -system.gamma * system.residual, system.goal, limit)
        steps, moves, changes = (torch.stack(vectors, 1) for vectors in zip(*tried, strict=True))
        assert self._jacobian is not None
        lengths = norm(moves).clamp(min=torch.finfo(moves.dtype).tiny)
        moves, changes = moves / lengths, changes / lengths
        gram = moves @ moves.mT
        gram.diagonal(dim1=-2, dim2=-1).add_(torch.finfo(moves.dtype).eps ** 0.5)
        weights = torch.linalg.solve_ex(gram, moves).result.nan_to_num(0.0, 0.0, 0.0)
        self._jacobian = self._jacobian.baddbmm(changes.mT - self._jacobian @ moves.mT, weights)
        return (krylov.weights @ steps).squeeze(1), krylov.left

    def _differences(self, system: System, s: Tensor) -> tuple[Tensor, Tensor]:
        """P·s and J·P·s by central differences in u, so that F is still called only inside the set."""
        u = system.point.unknown(system.gamma)
        width = torch.finfo(s.dtype).eps ** (1 / 3) * norm(system.point.y).clamp(min=1)
        ahead, behind = (evaluate(self._task, u + side * width * s, system.gamma) for side in (1, -1))
        change = ((ahead.force - behind.force) / (2 * width)).nan_to_num(0.0, 0.0, 0.0)
        return s if self._task.B is None else (ahead.y - behind.y) / (2 * width), change

    def _verify(self, system: System, products: Callable[[Tensor], tuple[Tensor, Tensor]]) -> None:
        """Catch an operator with a detached part, whose Jacobian autograd gets wrong without an error."""
        self._verified = True
        s = (system.residual / norm(system.residual)).nan_to_num(0.0, 0.0, 0.0)
        (dy, change), (true_dy, true_change) = products(s), self._differences(system, s)
        # At a kink of the resolvent the two differ for a good reason.
        smooth = norm(dy - true_dy) < 1e-2 * norm(dy)
        size = norm(true_change) + 0.01 / system.gamma
        if (smooth & (norm(change - true_change) > 0.3 * size)).any():
            raise NotDifferentiableError


RENT = 4
