"""One example of every set and term, each with its definition written out again in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import xlogy

from torchpp import sets, terms
from torchpp.sets import Intersection


@dataclass(frozen=True)
class Case:
    name: str
    build: Callable
    parameters: tuple
    shape: tuple
    violation: Callable = lambda x, *parameters: 0.0
    value: Callable = lambda x, *parameters: 0.0
    syncs: bool = False

    def tensors(self, dtype=torch.float64):
        return [torch.tensor(parameter, dtype=dtype) for parameter in self.parameters]

    def term(self):
        return self.build(*self.tensors())

    def points(self, count, seed=0):
        """Points at many distances, so that some fall inside a set and some outside."""
        noise = np.random.default_rng(seed).normal(size=(count, *self.shape))
        return torch.tensor((noise.T * np.geomspace(0.05, 5, count)).T)


def largest(*parts):
    return max(np.max(part) for part in parts)


def off_simplex(x, radius=1.0):
    return largest(-x, abs(x.sum() - radius))


def off_psd(x):
    return largest(abs(x - x.T), -np.linalg.eigvalsh(x))


VECTOR = [0.3, -0.2, 0.5, 0.1]
WEIGHTS = [0.5, 0.2, 1.5, 0.8]
ROWS = [[1.0, 2.0, -1.0, 0.5], [-1.0, 0.3, 0.7, 1.0], [0.2, -1.0, 0.4, -2.0]]
CAPS = [0.45, 0.2, 1.5, 0.3]
GROUPS = [1, 0, 1, 1]

CASES = [
    Case("Simplex", lambda r: sets.Simplex(4, r), (2.0,), (4,), off_simplex),
    Case(
        "simplices",
        lambda r: sets.Simplex((2, 3), r),
        ([2.0, 0.5],),
        (2, 3),
        lambda x, r: largest(-x, abs(x.sum(-1) - r)),
    ),
    Case(
        "CappedSimplex",
        lambda cap: sets.CappedSimplex(4, cap),
        (CAPS,),
        (4,),
        lambda x, cap: largest(off_simplex(x), x - cap),
    ),
    Case(
        "capped simplices",
        lambda cap: sets.CappedSimplex((2, 3), cap),
        ([[0.4], [0.7]],),
        (2, 3),
        lambda x, cap: largest(-x, abs(x.sum(-1) - 1), x - cap),
    ),
    Case(
        "Box",
        sets.Box,
        ([-1.0, -0.3, 0.2, -2.0], WEIGHTS),
        (4,),
        lambda x, low, high: largest(low - x, x - high),
    ),
    Case("NonNegative", lambda: sets.NonNegative((2, 2)), (), (2, 2), lambda x: largest(-x)),
    Case(
        "Ball",
        lambda r, c: sets.Ball(r, centre=c),
        (1.2, VECTOR),
        (4,),
        lambda x, r, c: np.linalg.norm(x - c) - r,
    ),
    Case(
        "L1Ball",
        lambda r, c: sets.L1Ball(r, centre=c),
        (1.7, VECTOR),
        (4,),
        lambda x, r, c: abs(x - c).sum() - r,
    ),
    Case("HalfSpace", sets.HalfSpace, (VECTOR, 0.01), (4,), lambda x, a, b: a @ x - b),
    Case(
        "Affine", sets.Affine, (ROWS[:2], [1.0, -2.0]), (4,), lambda x, A, b: abs(A @ x - b).max(), syncs=True
    ),
    Case("SecondOrderCone", lambda: sets.SecondOrderCone(3), (), (3,), lambda x: np.hypot(*x[1:]) - x[0]),
    Case("PSDCone", lambda: sets.PSDCone(3), (), (3, 3), off_psd, syncs=True),
    Case(
        "Spectraplex",
        lambda trace: sets.Spectraplex(3, trace),
        (1.5,),
        (3, 3),
        lambda x, trace: largest(off_psd(x), abs(np.trace(x) - trace)),
        syncs=True,
    ),
    Case(
        "Polyhedron",
        lambda A, b, E, e, low, high: sets.Polyhedron(A, b, A_eq=E, b_eq=e, lower=low, upper=high),
        (ROWS, [0.4, 0.5, 0.3], [[1.0, 1.0, 1.0, 1.0]], [0.2], [-1.0, -0.3, -0.6, -2.0], WEIGHTS),
        (4,),
        lambda x, A, b, E, e, low, high: largest(A @ x - b, abs(E @ x - e), low - x, x - high),
        syncs=True,
    ),
    Case(
        "Intersection",
        lambda r, high, a, b: Intersection(
            sets.Product(sets.Simplex(2, r), sets.Box(-1, high, shape=2)), sets.HalfSpace(a, b)
        ),
        (1.5, [0.4, 0.9], VECTOR, 0.1),
        (4,),
        lambda x, r, high, a, b: largest(off_simplex(x[:2], r), -1 - x[2:], x[2:] - high, a @ x - b),
        syncs=True,
    ),
    Case(
        "Sublevel",
        lambda: sets.Sublevel(lambda x: x[..., 1:].square().sum(-1) - x[..., 0], shape=4),
        (),
        (4,),
        lambda x: x[1:] @ x[1:] - x[0],
        syncs=True,
    ),
    Case(
        "ball and box",
        lambda r, high: Intersection(sets.Ball(r), sets.Box(-0.3, high)),
        (0.9, WEIGHTS),
        (4,),
        lambda x, r, high: largest(np.linalg.norm(x) - r, -0.3 - x, x - high),
        syncs=True,
    ),
    Case(
        "Product",
        lambda r, s: sets.Product(sets.Simplex(3, r), sets.Ball(s, shape=(2, 1))),
        (0.7, 0.9),
        (5,),
        lambda x, r, s: largest(off_simplex(x[:3], r), np.hypot(*x[3:]) - s),
    ),
    Case(
        "like factors",
        lambda r, s, high: sets.Product(sets.Simplex(3, r), sets.Box(0, high), sets.Simplex(2, s)),
        (0.7, 0.9, [0.4]),
        (6,),
        lambda x, r, s, high: largest(off_simplex(x[:3], r), -x[3], x[3] - high, off_simplex(x[4:], s)),
    ),
    Case("L1Norm", terms.L1Norm, (WEIGHTS,), (4,), value=lambda x, w: w @ abs(x)),
    Case("SquaredNorm", terms.SquaredNorm, (WEIGHTS,), (4,), value=lambda x, w: w @ x**2 / 2),
    Case(
        "GroupNorm",
        lambda w: terms.GroupNorm(GROUPS, w),
        ([0.4, 1.1],),
        (4,),
        value=lambda x, w: w[0] * abs(x[1]) + w[1] * np.linalg.norm(x[[0, 2, 3]]),
    ),
    Case(
        "Entropy",
        lambda w: terms.Entropy(4, w),
        (0.6,),
        (4,),
        lambda x, w: off_simplex(x),
        lambda x, w: w * xlogy(x, x).sum(),
    ),
    Case(
        "Resolvent",
        lambda: terms.Resolvent(lambda z, step: (z - step).relu(), domain=sets.NonNegative((2, 2))),
        (),
        (2, 2),
        lambda x: largest(-x),
        np.sum,
    ),
    Case(
        "Scaled",
        lambda factor: terms.Scaled(terms.L1Norm(), factor),
        (0.6,),
        (4,),
        value=lambda x, factor: factor * abs(x).sum(),
    ),
    Case(
        "Shifted",
        lambda offset: terms.Shifted(terms.Entropy(4), offset),
        (VECTOR,),
        (4,),
        lambda x, offset: off_simplex(x - offset),
        lambda x, offset: xlogy(abs(x - offset), abs(x - offset)).sum(),
    ),
    Case(
        "SeparableSum",
        lambda w, r: terms.SeparableSum(terms.L1Norm(w, shape=2), sets.Simplex(3, r)),
        ([0.3, 0.8], 1.3),
        (5,),
        lambda x, w, r: off_simplex(x[2:], r),
        lambda x, w, r: w @ abs(x[:2]),
    ),
]
