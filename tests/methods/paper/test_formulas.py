"""Each step against the formulas in the paper's boxes."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests import reference
from tests.methods.paper.problems import METHODS, Face, steps, vector
from torchpp.methods import InertialTseng
from torchpp.sets import Box

SIGMA = 0.8


def alpha(k):
    return 0.5 + k % 3


def beta(k):
    return 0.7 / (k + 1)


def algorithm_1(face, w, inside, k):
    step = (1 + k % 3) / face.lipschitz
    y, v, epsilon = face.inner(SIGMA)(torch.tensor(w), vector(step))
    return step, y.numpy(), v.numpy(), epsilon


def algorithm_2(face, w, inside, k):
    step = SIGMA / face.lipschitz
    y = (w - step * face.force(inside)).clip(-1, 1)
    corrected = (w - step * face.force(y)).clip(-1, 1)
    q = (w - corrected) / step - face.force(y)
    return step, y, face.force(y) + q, q @ (corrected - y)


def algorithm_3(face, w, inside, k):
    step = SIGMA / face.lipschitz
    y = (w - step * face.force(inside)).clip(-1, 1)
    return step, y, face.force(y) - face.force(inside) + (w - y) / step, 0


def algorithm_4(face, w, inside, k):
    step = 2 * SIGMA**2 * face.cocoercivity
    y = (w - step * face.force(inside)).clip(-1, 1)
    return step, y, (w - y) / step, (y - inside) @ (y - inside) / (4 * face.cocoercivity)


BOXES = {"1-inner": algorithm_1, "2-constant": algorithm_2, "3-constant": algorithm_3, "4": algorithm_4}


@pytest.mark.parametrize(("domain", "limit"), [(None, 1), (Box(-1.2, 1.2), 1.2), ("everywhere", np.inf)])
@pytest.mark.parametrize("name", BOXES)
def test_each_step_is_the_papers(name, domain, limit):
    epsilons = []
    for face in map(Face.random, range(3)):
        method = METHODS[name](face, sigma=SIGMA, alpha=alpha, beta=beta)
        x0 = x = previous = face.anchor
        for k, report in enumerate(steps(face.problem(domain=domain), x0, method, 15)):
            w = x + alpha(k) * (x - previous)
            w = w + beta(k) * (w - x0)
            step, y, v, epsilon = BOXES[name](face, w, w.clip(-limit, limit), k)
            found = report.centre, report.step_length, report.point, report.v, report.epsilon
            assert_allclose(np.hstack(found), np.hstack([w, step, y, v, epsilon]), atol=1e-11)
            halfspaces = np.array([v, x0 - x]), np.array([v @ y + epsilon, (x0 - x) @ x if k else 1])
            assert_allclose(report.iterate, reference.project(x0, *halfspaces), atol=1e-6)
            previous, x = x, report.iterate.numpy()
            epsilons.append(epsilon)
    assert name == "3-constant" or max(epsilons) > 1e-6


@pytest.mark.parametrize("inertia", [0.25, lambda k: 0.1 * (k % 3)])
def test_the_baseline_is_inertial_tseng(inertia):
    face = Face.random(0)
    method = InertialTseng(alpha=inertia, sigma=SIGMA, lipschitz=face.lipschitz)
    x = previous = face.anchor
    for k, report in enumerate(steps(face.problem(domain="everywhere"), x, method, 15, select="any")):
        w = x + (inertia(k) if callable(inertia) else inertia) * (x - previous)
        step, y, _, _ = algorithm_3(face, w, w, k)
        previous, x = x, y - step * (face.force(y) - face.force(w))
        assert_allclose(report.iterate, x, atol=1e-12)
