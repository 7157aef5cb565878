"""Every set and term, restated as a conic program for an independent solver."""

import clarabel
import numpy as np
import pytest
from clarabel import ExponentialConeT, NonnegativeConeT, PSDTriangleConeT, SecondOrderConeT, ZeroConeT
from scipy import sparse

from tests.sets.catalogue import CASES

# A model returns its cost and a list of (cone, entries), all affine in the point x and the spare variables t.


def nonnegative(*entries):
    entries = np.hstack(entries)
    return NonnegativeConeT(len(entries)), entries


def zero(entries):
    entries = np.atleast_1d(entries)
    return ZeroConeT(len(entries)), entries


def norm_below(bound, x):
    return SecondOrderConeT(len(x) + 1), np.r_[bound, x]


def simplex(x, radius):
    return [nonnegative(x), zero(x.sum() - radius)]


def psd(x):
    x = x.reshape(3, 3)
    packed = (x * np.where(np.eye(3), 1, np.sqrt(2)))[np.tril_indices(3)]
    return [(PSDTriangleConeT(3), packed), zero((x - x.T)[np.triu_indices(3, 1)])]


def entropy(x, t, weight):
    cones = [(ExponentialConeT(), np.r_[-t[i], x[i], 1]) for i in range(4)]
    return weight * t.sum(), [*cones, zero(x.sum() - 1)]


MODELS = {
    "Simplex": lambda x, t, r: (0, simplex(x, r)),
    "simplices": lambda x, t, r: (0, [*simplex(x[:3], r[0]), *simplex(x[3:], r[1])]),
    "CappedSimplex": lambda x, t, cap: (0, [*simplex(x, 1), nonnegative(cap - x)]),
    "capped simplices": lambda x, t, cap: (
        0,
        [*simplex(x[:3], 1), *simplex(x[3:], 1), nonnegative(cap[0] - x[:3], cap[1] - x[3:])],
    ),
    "Box": lambda x, t, low, high: (0, [nonnegative(x - low, high - x)]),
    "NonNegative": lambda x, t: (0, [nonnegative(x)]),
    "Ball": lambda x, t, r, c: (0, [norm_below(r, x - c)]),
    "L1Ball": lambda x, t, r, c: (0, [nonnegative(t - x + c, t + x - c, r - t.sum())]),
    "HalfSpace": lambda x, t, a, b: (0, [nonnegative(b - a @ x)]),
    "Affine": lambda x, t, A, b: (0, [zero(A @ x - b)]),
    "SecondOrderCone": lambda x, t: (0, [norm_below(x[0], x[1:])]),
    "PSDCone": lambda x, t: (0, psd(x)),
    "Spectraplex": lambda x, t, trace: (0, [*psd(x), zero(x[::4].sum() - trace)]),
    "Polyhedron": lambda x, t, A, b, E, e, low, high: (
        0,
        [nonnegative(b - A @ x, x - low, high - x), zero(E @ x - e)],
    ),
    "Sublevel": lambda x, t: (0, [norm_below(x[0] + 1, np.r_[x[0] - 1, 2 * x[1:]])]),
    "ball and box": lambda x, t, r, high: (0, [norm_below(r, x), nonnegative(x + 0.3, high - x)]),
    "Intersection": lambda x, t, r, high, a, b: (
        0,
        [*simplex(x[:2], r), nonnegative(x[2:] + 1, high - x[2:], b - a @ x)],
    ),
    "Product": lambda x, t, r, s: (0, [*simplex(x[:3], r), norm_below(s, x[3:])]),
    "like factors": lambda x, t, r, s, high: (
        0,
        [*simplex(x[:3], r), nonnegative(x[3], high - x[3]), *simplex(x[4:], s)],
    ),
    "L1Norm": lambda x, t, w: (w @ t, [nonnegative(t - x, t + x)]),
    "SquaredNorm": lambda x, t, w: (t[0], [norm_below(t[0] + 0.5, np.r_[t[0] - 0.5, np.sqrt(w) * x])]),
    "GroupNorm": lambda x, t, w: (w @ t[:2], [norm_below(t[0], x[1:2]), norm_below(t[1], x[[0, 2, 3]])]),
    "Entropy": entropy,
    "Resolvent": lambda x, t: (x.sum(), [nonnegative(x)]),
    "Scaled": lambda x, t, factor: (factor * t.sum(), [nonnegative(t - x, t + x)]),
    "Shifted": lambda x, t, offset: entropy(x - offset, t, 1),
    "SeparableSum": lambda x, t, w, r: (
        w @ t[:2],
        [nonnegative(t[:2] - x[:2], t[:2] + x[:2]), *simplex(x[2:], r)],
    ),
}


def conic_resolvent(model, parameters, z, step):
    n = len(z)

    def evaluate(variables):
        cost, constraints = model(variables[:n], variables[n:], *parameters)
        cones, entries = zip(*constraints, strict=True)
        return np.hstack((cost, *entries)), list(cones)

    constant, cones = evaluate(np.zeros(n + 4))
    linear = np.array([evaluate(unit)[0] - constant for unit in np.eye(n + 4)]).T
    linear = linear[:, linear.any(0)]
    spare = np.zeros(linear.shape[1] - n)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    settings.max_step_fraction = 0.8  # Off its central path, the point has half the digits of the gap.
    quadratic = sparse.csc_matrix(np.diag(np.r_[np.ones(n), spare]))
    cost, rows = step * linear[0] - np.r_[z, spare], sparse.csc_matrix(-linear[1:])
    return clarabel.DefaultSolver(quadratic, cost, rows, constant[1:], cones, settings).solve().x[:n]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_agrees_with_a_conic_solver(case):
    points, parameters = case.points(8, seed=2), [np.array(parameter) for parameter in case.parameters]
    for z, x in zip(points, case.term().resolvent(points, 0.7), strict=True):
        expected = conic_resolvent(MODELS[case.name], parameters, z.flatten().numpy(), 0.7)
        np.testing.assert_allclose(x.flatten().numpy(), expected, atol=2e-5, rtol=0)
