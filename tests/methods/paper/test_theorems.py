"""The paper's propositions and theorems, at every step of every algorithm."""

import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.linalg import norm

import torchpp
from tests import games, reference
from tests.methods.paper.problems import METHODS, Face, seeded, steps
from torchpp.methods import Extragradient, Newton, ProximalPoint, Tseng

SLACK = 1e-7
"""The accuracy of the reference solutions."""

seeds = st.integers(0, 2**16)
alphas = st.sampled_from([0.0, 50.0]) | st.floats(0, 2) | st.floats(0, 50)
betas = st.just(0.0) | st.floats(0.01, 3)
sigmas = st.floats(0.3, 0.99)


def broken_statements(reports, x0, solutions, alpha, beta, sigma):
    """Those that fail at some step. `solutions[0]` is the nearest, and β_k is at most beta/(k + 1)."""
    d0 = norm(solutions[0] - x0)
    inertia = (1 + alpha) * ((1 + beta) * (1 + alpha * (1 + beta)) + beta**2 * math.pi**2 / 6)
    x, moves, misses, shortest, triples, broken = x0, 0, 0, math.inf, [], set()
    for report in reports:
        following, y, v, w = (t.numpy() for t in (report.iterate, report.point, report.v, report.centre))
        epsilon, step = report.epsilon.item(), report.step_length.item()
        holds = {"H holds the solutions": ((solutions - y) @ v).max() <= epsilon + SLACK * norm(v) + 1e-14}
        if report.accepted:
            moves, misses = moves + norm(following - x) ** 2, misses + norm(following - w) ** 2
            shortest = min(shortest, step)
            triples.append((norm(v), epsilon))
            push, move = norm(step * v), norm(y - w)
            error = norm(step * v + y - w) ** 2 + 2 * step * epsilon
            rate = 4 * d0**2 * inertia / (len(triples) * (1 - sigma**2) ** 2)
            holds |= {
                "relative error": error <= sigma**2 * (push**2 + move**2) * (1 + 1e-9) + 1e-14,
                "W holds the solutions": ((solutions - following) @ (x0 - following)).max() <= SLACK * d0,
                "within d0": norm(following - x0) <= d0 + SLACK,
                "growth": norm(following - x0) ** 2 >= norm(x - x0) ** 2 + norm(following - x) ** 2 - 1e-12,
                "progress": norm(following - w) >= (1 - sigma**2) / 2 * max(push, move) - 1e-12,
                "summed steps": moves <= d0**2 + SLACK,
                "summed distances to the centres": misses <= inertia * d0**2 + SLACK,
                "complexity": any(
                    size <= rate**0.5 / shortest + 1e-14 and slack <= sigma**2 * rate / shortest + 1e-14
                    for size, slack in triples
                ),
            }
        else:
            holds["a rejected trial moves nothing"] = (following == x).all()
        broken |= {name for name, true in holds.items() if not true}
        x = following
    if not triples and reports[-1].status != torchpp.Status.CONVERGED:
        broken.add("some trial is accepted")
    if reports[-1].status not in (torchpp.Status.MAX_STEPS, torchpp.Status.CONVERGED):
        broken.add("the run goes on")
    return broken


@pytest.mark.parametrize("name", METHODS)
@seeded(10)
@given(seed=seeds, scale=st.sampled_from([1e-3, 1.0, 1e3]), alpha=alphas, beta=betas, sigma=sigmas)
@example(seed=1, scale=1.0, alpha=50.0, beta=1.0, sigma=0.9)
@example(seed=2, scale=1.0, alpha=0.0, beta=0.0, sigma=0.5)
def test_theorems_hold_on_a_face_of_solutions(name, seed, scale, alpha, beta, sigma):
    face = Face.random(seed, scale=scale)
    method = METHODS[name](face, sigma=sigma, alpha=alpha, beta=lambda k: beta / (k + 1))
    others = 3 * np.random.default_rng(seed).normal(size=(5, len(face.anchor)))
    solutions = np.array([face.nearest(point) for point in (face.anchor, *others)])
    reports = steps(face.problem(), face.anchor, method, 30)
    if name != "4":
        # Where F is not enlarged, v − F(y) lies in the box's ε-normal cone.
        for report in reports:
            y = report.point.numpy()
            q = report.v.numpy() - face.force(y)
            assert np.abs(q).sum() - q @ y <= report.epsilon + 1e-9 * scale
    sigma = 0 if name == "1-exact" else sigma
    broken = broken_statements(reports, face.anchor, solutions, alpha, beta, sigma)
    # With β > 0 every step may be a solution, so that the step limit is reported as NOT_NEAREST.
    at_limit = reports[-1].step == 30 and reports[-1].status == torchpp.Status.NOT_NEAREST
    assert broken == ({"the run goes on"} if at_limit else set())


@pytest.mark.parametrize("alpha", [0, 0.1, 1])
def test_theorems_hold_around_newton_over_many_shorter_steps(alpha):
    face = Face.random(3)
    method = ProximalPoint(
        inner=Newton(), step_length=3 / face.lipschitz, alpha=alpha, beta=lambda k: 1 / (k + 1)
    )
    reports = steps(face.problem(), face.anchor, method, 12)
    assert sum(report.accepted for report in reports) == 12
    assert broken_statements(reports, face.anchor, face.nearest(face.anchor)[None], alpha, 1, 0.9) == set()


@pytest.mark.parametrize("method", [ProximalPoint, Extragradient, Tseng])
@seeded(6)
@given(seed=seeds, family=st.sampled_from(games.MANY_EQUILIBRIA), alpha=alphas, beta=betas, sigma=sigmas)
@example(seed=1, family=games.blotto, alpha=50.0, beta=1.0, sigma=0.9)
def test_theorems_hold_on_games_with_many_equilibria(method, seed, family, alpha, beta, sigma):
    rng = np.random.default_rng(seed)
    payoffs = family(rng, 7, 8)
    anchors = rng.normal(size=(3, sum(payoffs.shape)))
    solutions = np.array([reference.nearest_equilibrium(payoffs, anchor) for anchor in anchors])
    chosen = method(sigma=sigma, alpha=alpha, beta=lambda k: beta / (k + 1))
    reports = steps(torchpp.MatrixGame(payoffs), anchors[0], chosen, 30)
    broken = broken_statements(reports, anchors[0], solutions, alpha, beta, sigma)
    # A game's first steps can land on an equilibrium before it is certified as the nearest.
    assert broken <= ({"the run goes on"} if reports[-1].status == torchpp.Status.NOT_NEAREST else set())
