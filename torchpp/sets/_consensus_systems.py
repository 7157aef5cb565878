"""The linear systems of a projection on an intersection: its Newton steps and its implicit derivatives."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchpp._batch import norm, times
from torchpp._linalg import portable
from torchpp._linalg.krylov import gmres

Projection = Callable[[Tensor], Tensor]

_DENSE_ROWS = 300
_DENSE_ENTRIES = 2**23
_KRYLOV_BASIS = 150
_MOST_RESTARTS = 20


def project_each(projections: Sequence[Projection], points: Tensor) -> Tensor:
    return torch.stack([project(point) for project, point in zip(projections, points, strict=True)])


class Jacobians:
    """The symmetric Jacobian Pᵢ of each of m projections, at the `points` x + step·yᵢ, `(m, ..., d)`."""

    def __init__(self, projections: Sequence[Projection], points: Tensor, step: Tensor) -> None:
        with torch.inference_mode(False), torch.enable_grad():
            self._inputs = [point.detach().clone().requires_grad_() for point in points]
            # The zero gives a graph to the projection on a single point.
            self._outputs = [project(u) + 0 * u for project, u in zip(projections, self._inputs, strict=True)]
        self._count, rows = len(points), len(points) * points.shape[-1]
        self._dense = rows <= _DENSE_ROWS and rows * points.numel() <= _DENSE_ENTRIES
        self._step, self._eps = step, torch.finfo(points.dtype).eps

    def _times(self, vectors: Sequence[Tensor], *, many: bool = False) -> Tensor:
        grad = partial(torch.autograd.grad, retain_graph=True, is_grads_batched=many)
        return torch.stack(grad(self._outputs, self._inputs, vectors))

    def _matrices(self) -> tuple[Tensor, Tensor]:
        """The Pᵢ as `(m, ..., d, d)`, and the identity."""
        like = self._inputs[0]
        identity = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
        units = identity.expand(*like.shape, -1).movedim(-2, 0)
        try:
            rows = self._times([units] * self._count, many=True)
        except RuntimeError:
            # Not every backward pass can be vectorised.
            rows = torch.stack([self._times([unit] * self._count) for unit in units], 1)
        return rows.movedim(1, -2), identity

    def change_of_point(self, gradient: Tensor) -> Tensor:
        """Newton's step on the augmented Lagrangian, whose Hessian is I + Σ(I − Pᵢ)/step."""
        # The floor keeps the matrix positive definite under rounding.
        diagonal, right = self._count + self._step.clamp(min=32 * self._eps), -self._step * gradient
        if self._dense:
            matrices, identity = self._matrices()
            hessian = diagonal.unsqueeze(-1) * identity - matrices.sum(0)
            return torch.linalg.solve_ex(hessian, right.unsqueeze(-1)).result.squeeze(-1)
        return _krylov(lambda v: diagonal * v - self._times([v] * self._count).sum(0), right, 1e-3, 1)

    def change_of_normals(self, misses: Tensor, imbalance: Tensor) -> Tensor:
        """Newton's step on the residuals x − projectionᵢ(x + step·yᵢ) and x − z + Σy."""
        right = misses - imbalance + self._times([imbalance] * self._count)
        return _split(self.solve(_join(right), transposed=False, roughly=True), self._count)

    @cached_property
    def _inverse(self) -> Tensor:
        matrices, identity = self._matrices()
        step = self._step.unsqueeze(-1)
        blocks = [
            torch.cat([identity - P + (i == j) * step * P for j in range(self._count)], -1)
            for i, P in enumerate(matrices)
        ]
        # The matrix is singular where the normals are not unique.
        return portable.pinv(torch.cat(blocks, -2).nan_to_num(), rtol=self._eps**0.75)

    def solve(self, right: Tensor, transposed: bool, *, roughly: bool = False) -> Tensor:
        """Solve (I − Pᵢ)·Σv + step·Pᵢvᵢ = rightᵢ, or its transpose. The blocks are joined: `(..., m·d)`."""
        if self._dense:
            return times(self._inverse.mT if transposed else self._inverse, right)

        def multiply(joined: Tensor) -> Tensor:
            v = _split(joined, self._count)
            if not transposed:
                return _join(v.sum(0) + self._times(list(self._step * v - v.sum(0))))
            moved = self._times(list(v))
            return _join((v - moved).sum(0) + self._step * moved)

        return _krylov(multiply, right, *((1e-4, 1) if roughly else (self._eps ** (2 / 3), _MOST_RESTARTS)))


def _join(blocks: Tensor) -> Tensor:
    return blocks.movedim(0, -2).flatten(-2)


def _split(joined: Tensor, count: int) -> Tensor:
    return joined.unflatten(-1, (count, joined.shape[-1] // count)).movedim(-2, 0)


def _krylov(multiply: Callable[[Tensor], Tensor], right: Tensor, goal: float, cycles: int) -> Tensor:
    def flat(v: Tensor) -> Tensor:
        return multiply(v.reshape(right.shape)).reshape(v.shape)

    left = wanted = right.reshape(-1, right.shape[-1])
    solution, enough = torch.zeros_like(left), goal * norm(left)
    for cycle in range(cycles):
        left = wanted - flat(solution) if cycle else wanted
        if not (going := norm(left) > enough).any():
            break
        fraction = (enough / norm(left)).where(going, 1)
        solution = solution + gmres(flat, left.where(going, 0), fraction, _KRYLOV_BASIS).solution
    return solution.reshape(right.shape)


class _Solve(torch.autograd.Function):
    """A linear solve, whose backward pass is the transposed solve and so is differentiable in turn."""

    @staticmethod
    def forward(ctx: Any, right: Tensor, jacobians: Jacobians, transposed: bool) -> Tensor:
        ctx.jacobians, ctx.transposed = jacobians, transposed
        return jacobians.solve(right, transposed)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return _Solve.apply(cotangent, ctx.jacobians, not ctx.transposed), None, None


class _Correction(torch.autograd.Function):
    """Zero, with the derivative of the Newton step that would remove a change in the residual."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, jacobians: Jacobians | None) -> Tensor:
        ctx.jacobians = jacobians
        ctx.save_for_backward(residual)
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        if ctx.jacobians is None:
            raise RuntimeError("The projection on this intersection has first derivatives only.")
        # The Jacobians are constants here, so a second derivative in the data would be wrong.
        refusal = _Correction.apply(*ctx.saved_tensors, None)
        return _Solve.apply(cotangent, ctx.jacobians, True) + refusal, None


def attach_derivatives(
    projections: Sequence[Projection], z: Tensor, x: Tensor, normals: Tensor
) -> tuple[Tensor, Tensor]:
    """x and the normals yᵢ, as the functions that x = z − Σy and x = projectionᵢ(x + yᵢ) define."""
    x = x + (z - z.detach())
    residual = x - project_each(projections, x + normals)
    if not residual.requires_grad:
        return x, normals
    jacobians = Jacobians(projections, x + normals, x.new_ones(1))
    change = _split(_Correction.apply(_join(residual), jacobians), len(normals))
    return x - change.sum(0), normals + change
