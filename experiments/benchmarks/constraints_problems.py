"""Constrained problems: their data, their statement for torchpp, and errors that use nothing of torchpp.

Each `state` builds the set and the problem from ready matrices, and is timed with the solve.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch
from scipy.io import loadmat
from scipy.optimize import linprog, nnls
from scipy.sparse.linalg import lsqr

import torchpp
from experiments.published_programs import FOLDER, NO_LIMIT, index
from torchpp.operators import Affine
from torchpp.sets import Box, Polyhedron, Product, Simplex


@dataclass
class Program:
    """Minimise ½xᵀPx + qᵀx + r subject to Ax ≤ b, A_eq x = b_eq and lower ≤ x ≤ upper."""

    P: sp.csr_matrix
    q: np.ndarray
    r: float
    A: sp.csr_matrix
    b: np.ndarray
    A_eq: sp.csr_matrix
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    value: float

    def state(self):
        b, b_eq, lower, upper = map(torch.from_numpy, (self.b, self.b_eq, self.lower, self.upper))
        rows = Polyhedron(self.A, b, A_eq=self.A_eq, b_eq=b_eq, lower=lower, upper=upper)
        return torchpp.Inclusion(Affine(self.P, torch.from_numpy(self.q)), rows)

    def error(self, point):
        """The larger of the objective's relative error and the worst row's relative violation."""
        x = np.asarray(point)
        identity = sp.identity(len(x))
        rows = sp.vstack([self.A, self.A_eq, -self.A_eq, identity, -identity], "csr")
        limits = np.concatenate([self.b, self.b_eq, -self.b_eq, self.upper, -self.lower])
        rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
        violation = (rows @ x - limits) / (1 + abs(limits) + abs(rows) @ abs(x))
        objective = x @ (self.P @ x) / 2 + self.q @ x + self.r
        return float(violation.max(initial=abs(objective - self.value) / max(1, abs(self.value))))


def maros_meszaros(name: str, folder: Path = FOLDER) -> Program:
    stored = loadmat(folder / f"{name}.mat")
    P, A = (sp.csr_matrix(stored[key], dtype=np.float64) for key in "PA")
    q, r, lower, upper = (stored[key].astype(np.float64).ravel() for key in "qrlu")
    # In some files rounding has left 1e20 a few digits short.
    lower[lower < -0.999 * NO_LIMIT], upper[upper > 0.999 * NO_LIMIT] = -np.inf, np.inf
    n = len(q)  # The last n rows are the identity.
    A, least, most = A[:-n], lower[:-n], upper[:-n]
    equal = least == most
    above, below = np.isfinite(most) & ~equal, np.isfinite(least) & ~equal
    rows, limits = sp.vstack([A[above], -A[below]], "csr"), np.concatenate([most[above], -least[below]])
    value = index(folder)[name][1]
    return Program(P, q, r[0], rows, limits, A[equal], most[equal], lower[-n:], upper[-n:], value)


@dataclass
class Transport:
    """Of the cheapest plans x ≥ 0 with the given marginals, the one of least norm. Solve from anchor 0."""

    cost: np.ndarray
    A_eq: sp.csr_matrix
    b_eq: np.ndarray

    def state(self):
        plans = Polyhedron(A_eq=self.A_eq, b_eq=torch.from_numpy(self.b_eq), lower=0)
        zero = sp.csr_matrix((len(self.cost), len(self.cost)))
        return torchpp.Inclusion(Affine(zero, torch.from_numpy(self.cost)), plans)

    @property
    def anchor(self):
        return torch.zeros(len(self.cost), dtype=torch.float64)

    @cached_property
    def plan(self):
        """HiGHS's prices give the optimal face. Newton's method on the dual then projects 0 on it."""
        prices = linprog(self.cost, A_eq=self.A_eq, b_eq=self.b_eq).eqlin.marginals
        face = self.cost - self.A_eq.T @ prices < 1e-7
        A, y = self.A_eq[:, face].tocsc(), np.zeros(len(self.b_eq))
        plan = np.zeros(len(self.cost))
        for _ in range(1000):
            x = plan[face] = np.maximum(A.T @ y, 0)
            residual = self.b_eq - A @ x
            if np.linalg.norm(residual) < 1e-12:
                return plan
            used = A[:, x > 0]
            hessian = used @ used.T + np.linalg.norm(residual) * sp.identity(len(y))
            step = lsqr(hessian, residual, atol=1e-12, btol=1e-12)[0]
            while (self.b_eq - A @ np.maximum(A.T @ (y + step), 0)) @ step < 0:
                step /= 2
            y += step
        raise RuntimeError("The reference plan was not found.")

    def error(self, point):
        return float(np.linalg.norm(np.asarray(point) - self.plan) / np.linalg.norm(self.plan))


def transport(size: int = 100) -> Transport:
    """Whole costs from 1 to 10, so that many plans are optimal. Size 316 has ten times the variables."""
    random = np.random.default_rng(0)
    supply, demand = random.uniform(0.5, 1.5, (2, size))
    ones, identity = np.ones((1, size)), sp.identity(size)
    A_eq = sp.vstack([sp.kron(identity, ones), sp.kron(ones, identity)], "csr")
    A_eq.eliminate_zeros()
    b_eq = np.concatenate([supply, demand * supply.sum() / demand.sum()])
    return Transport(random.integers(1, 11, size * size).astype(np.float64), A_eq, b_eq)


@dataclass
class MeanField:
    """A crowd crosses a grid. The point is the mass on each (step, cell, action), with a mean of 1 a cell.

    An action costs `cost`, plus J times the point; or with no J, plus log(1 + the mass on its cell).
    """

    cost: np.ndarray
    J: sp.csr_matrix | None
    A_eq: sp.csr_matrix
    b_eq: np.ndarray
    transitions: sp.csr_matrix  # From (cell, action) in the rows to the next cell.

    def state(self):
        flows = Polyhedron(A_eq=self.A_eq, b_eq=torch.from_numpy(self.b_eq), lower=0)
        return torchpp.Inclusion(
            self.logarithmic if self.J is None else Affine(self.J, torch.from_numpy(self.cost)), flows
        )

    def logarithmic(self, z):
        mass = z.unflatten(-1, (-1, 5)).sum(-1)
        return torch.from_numpy(self.cost) + mass.log1p().repeat_interleave(5, -1)

    def error(self, point):
        """The larger of the relative gain of a best response, by backward induction, and any violation."""
        x = np.asarray(point)
        costs = self.logarithmic(torch.from_numpy(x)).numpy() if self.J is None else self.cost + self.J @ x
        cells = self.transitions.shape[1]
        to_go = np.zeros(cells)
        for now in costs.reshape(-1, 5 * cells)[::-1]:
            to_go = (now + self.transitions @ to_go).reshape(cells, 5).min(1)
        gain = abs(costs @ x - self.b_eq[:cells] @ to_go) / abs(costs @ x)
        return float(np.max([gain, abs(self.A_eq @ x - self.b_eq).max(), -x.min()]))


def mean_field(side: int = 10, steps: int = 20, kind: str = "symmetric") -> MeanField:
    """`kind` is "symmetric", "non-symmetric" or "nonlinear".

    200 steps or a side of 32 give ten times the variables. The wider grid has far more fill.
    """
    cells = side * side
    row, column = np.divmod(np.arange(cells), side)
    moves = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]
    ends = np.stack(
        [(row + i).clip(0, side - 1) * side + (column + j).clip(0, side - 1) for i, j in moves], 1
    )
    intended = sp.csr_matrix((np.ones(5 * cells), (np.arange(5 * cells), ends.ravel())))
    # One time in ten a random action takes the place of the chosen one.
    transitions = sp.csr_matrix(sp.kron(sp.identity(cells), 0.9 * np.eye(5) + 0.1 / 5) @ intended)
    mass = sp.kron(sp.identity(steps * cells), np.ones((1, 5)), "csr")
    A_eq = sp.csr_matrix(mass - sp.kron(sp.eye(steps, k=-1), transitions.T, "csr"))
    A_eq.eliminate_zeros()

    place = np.stack([row, column], 1) / (side - 1)
    start = np.exp(-((place - 0.2) ** 2).sum(1) / 0.2)
    b_eq = np.concatenate([start / start.mean(), np.zeros((steps - 1) * cells)])
    distance = np.linalg.norm(place - (0.8, 0.7), axis=1)
    cost = np.tile((4 * distance[:, None] + [0, 0.1, 0.1, 0.1, 0.1]).ravel(), steps)
    game = MeanField(cost, sp.csr_matrix(0.5 * mass.T @ mass), A_eq, b_eq, transitions)
    if kind == "non-symmetric":
        # A crowd to the east costs, and one to the west shelters. That part is skew, so J stays monotone.
        east = sp.kron(sp.identity(steps * side), sp.eye(side, k=1), "csr")
        return replace(game, J=sp.csr_matrix(game.J + 0.25 * mass.T @ (east - east.T) @ mass))
    return {"symmetric": game, "nonlinear": replace(game, J=None)}[kind]


@dataclass
class Market:
    """A linear Fisher market with one unit of each good, by Eisenberg and Gale's convex program."""

    utilities: np.ndarray  # (buyers, goods)
    budgets: np.ndarray
    A: sp.csr_matrix  # Sums each good over the buyers.

    def operator(self, z):
        utilities, budgets = torch.from_numpy(self.utilities), torch.from_numpy(self.budgets)
        gained = (z.unflatten(-1, utilities.shape) * utilities).sum(-1, keepdim=True)
        return (-budgets[:, None] * utilities / gained).flatten(-2)

    def state(self):
        supply = torch.ones(self.A.shape[0], dtype=torch.float64)
        return torchpp.Inclusion(self.operator, Polyhedron(self.A, supply, lower=0))

    def error(self, point):
        """The larger of any violation and the gap: at the highest bids, the goods cost all the money."""
        x = np.asarray(point).reshape(self.utilities.shape)
        bids = self.utilities * (self.budgets / (self.utilities * x).sum(1))[:, None]
        gap = abs(bids.max(0).sum() / self.budgets.sum() - 1)
        return float(np.max([gap, x.sum(0).max() - 1, -x.min()]))


def market(buyers: int = 100, goods: int = 50) -> Market:
    random = np.random.default_rng(0)
    A = sp.kron(np.ones((1, buyers)), sp.identity(goods), "csr")
    return Market(random.uniform(0.1, 1, (buyers, goods)), random.uniform(0.5, 1.5, buyers), A)


@dataclass
class Layer:
    """A batch of programs: minimise ½xᵀPx + qᵀx subject to Ax ≤ b, with gradients in all four."""

    P: torch.Tensor
    q: torch.Tensor
    A: torch.Tensor
    b: torch.Tensor
    upstream: torch.Tensor

    def state(self):
        return torchpp.Inclusion(Affine(self.P, self.q), Polyhedron(self.A, self.b))

    def backward(self, point):
        """The point and its four gradients. Only the symmetric part of P's means the same to all solvers."""
        P, *others = torch.autograd.grad(point, (self.P, self.q, self.A, self.b), self.upstream)
        return point.detach(), (P + P.mT) / 2, *others

    @cached_property
    def exact(self):
        """Non-negative least squares gives the active rows, and autograd follows the equations on those."""
        (batch, n), m = self.q.shape, self.b.shape[-1]
        P, A = self.P.expand(batch, n, n), self.A.expand(batch, m, n)
        with torch.no_grad():
            # With u = Lᵀx + L⁻¹q this is Lawson and Hanson's least-distance problem.
            L = torch.linalg.cholesky(P)
            rows = torch.linalg.solve(L, A.mT)
            limits = self.b[:, None] + torch.linalg.solve(L, self.q[..., None]).mT @ rows
            systems = -torch.cat([rows, limits], 1).numpy()
        active = torch.from_numpy(np.stack([nnls(system, np.eye(n + 1)[n])[0] > 0 for system in systems]))
        A = A * active[..., None]
        kkt = torch.cat([torch.cat([P, A.mT], 2), torch.cat([A, torch.diag_embed(~active).double()], 2)], 1)
        return self.backward(torch.linalg.solve(kkt, torch.cat([-self.q, self.b * active], 1))[:, :n])

    def error(self, answer):
        """The worst relative error of the point and the four gradients."""
        errors = [
            (found - exact).norm() / exact.norm() for found, exact in zip(answer, self.exact, strict=True)
        ]
        return float(torch.stack(errors).max())


def layer(shared: bool, batch: int = 128, n: int = 50, m: int = 50) -> Layer:
    random = np.random.default_rng(0)
    each = () if shared else (batch,)
    root, A = random.normal(size=(*each, n, n)) / n**0.5, random.normal(size=(*each, m, n)) / n**0.5
    P = root @ root.swapaxes(-1, -2) + 0.1 * np.eye(n)
    q, inside, upstream = random.normal(size=(3, batch, n))
    b = (A @ inside[..., None])[..., 0] + random.uniform(0, 1, (batch, m))
    return Layer(*(torch.tensor(data, requires_grad=True) for data in (P, q, A, b)), torch.tensor(upstream))


@dataclass
class Cournot:
    """Firm i makes 0 ≤ q ≤ 1 at a cost of linear[i] q + cubic[i] q³ / 3. The price is 10 − Σq / 20."""

    linear: torch.Tensor
    cubic: torch.Tensor

    def loss(self, own, joint):
        q, others = own[..., 0], joint.sum(-2) - joint[..., 0]
        return self.linear * q + self.cubic * q**3 / 3 - q * (10 - (others + q) / 20)

    def operator(self, q):
        return self.linear + self.cubic * q**2 - 10 + (q.sum(-1, keepdim=True) + q) / 20

    def state(self):
        return torchpp.Game.vectorized(self.loss, Box(0, 1, shape=1), players=len(self.linear))

    def state_by_hand(self):
        return torchpp.Inclusion(self.operator, Box(0, 1, shape=len(self.linear)))

    def error(self, point):
        """The natural residual."""
        return float((point - (point - self.operator(point)).clamp(0, 1)).abs().max())


def cournot(firms: int = 200) -> Cournot:
    random = np.random.default_rng(0)
    return Cournot(torch.tensor(random.uniform(1, 6, firms)), torch.tensor(random.uniform(1, 5, firms)))


@dataclass
class Simplices:
    """A point to project on many simplices. Sets are built once and project often, so they are not timed."""

    point: torch.Tensor  # (simplices, size)

    def state(self):
        count, size = self.point.shape
        return Product(*(Simplex(size) for _ in range(count)))

    def error(self, projection):
        """The larger of any violation and the gap of the projection's variational inequality."""
        x = projection.reshape(self.point.shape)
        gap = ((x - self.point) * x).sum(1) - (x - self.point).amin(1)
        return float(torch.stack([gap.abs(), (x.sum(1) - 1).abs(), -x.amin(1)]).max())


def simplices(count: int = 400, size: int = 10) -> Simplices:
    return Simplices(torch.tensor(np.random.default_rng(0).normal(size=(count, size))))
