"""Which solution the methods find, and what `converged` means."""

import numpy as np
import pytest
import torch

import torchpp
from tests import reference
from tests.methods.paper.problems import METHODS, Face, solve_unfinished, steps, vector
from torchpp.methods import Extragradient, ForwardBackward, InertialTseng, ProximalPoint, Tseng
from torchpp.methods._base import Goal
from torchpp.sets import Simplex

FACE = Face.random(0)


@pytest.mark.parametrize("name", ["1-built-in", "2-adaptive", "3-adaptive", "4"])
def test_every_algorithm_approaches_the_nearest_solution(name):
    nearest = FACE.nearest(FACE.anchor)
    solution = solve_unfinished(FACE.problem(), FACE.anchor, method=METHODS[name](FACE), max_steps=600)
    assert np.linalg.norm(solution.point.numpy() - nearest) < 5e-2
    assert -1e-9 < np.linalg.norm(nearest - FACE.anchor) - solution.distance_bound.item() < 5e-2


def test_the_baseline_finds_another_solution():
    solution = torchpp.solve(FACE.problem(), FACE.anchor, method=InertialTseng(), select="any")
    point = solution.point.numpy()
    assert np.linalg.norm(point - FACE.nearest(point)) < 1e-6
    assert np.linalg.norm(point - FACE.nearest(FACE.anchor)) > 0.5
    assert solution.distance_bound == 0


@pytest.mark.parametrize("select", ["nearest", "any"])
@pytest.mark.parametrize(("atol", "reached"), [(1e-4, False), (0.1, True)])
def test_large_inertia_is_never_falsely_converged(select, atol, reached):
    payoffs = np.random.RandomState(42).uniform(-1, 1, (80, 80))
    game = torchpp.MatrixGame(payoffs, row_minimizes=True)
    method = Tseng(alpha=50, sigma=0.37, lipschitz=np.linalg.norm(payoffs, 2))
    reports = steps(game, None, method, 100, atol=atol, select=select)
    # The iterate stands still at step 2, where a test on its movement would stop.
    assert reports[1].step_gap == 0
    assert reports[1].status == torchpp.Status.RUNNING
    solution = solve_unfinished(game, method=Tseng(alpha=50), atol=atol, select=select, max_steps=300)
    assert solution.converged == reached
    for outcome in (*reports, solution):
        gap = reference.duality_gap(-payoffs, outcome.point)
        assert outcome.gap.item() == pytest.approx(gap, abs=1e-12)
        assert outcome.status != torchpp.Status.CONVERGED or gap <= atol


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", [Tseng(), ForwardBackward(cocoercivity=1), ProximalPoint()])
def test_a_start_at_another_solution_does_not_cut_off_the_nearest(method, dtype):
    generator = torch.Generator().manual_seed(0)
    a, start, anchor = torch.rand(3, 256, 3, generator=generator, dtype=dtype)
    a = a / a.norm(dim=-1, keepdim=True)
    plane = a[:, :, None] * a[:, None, :]
    # Computed apart from F, so that F(start) is rounding and not zero.
    offset = a * (a * start).sum(-1, keepdim=True)
    problem = torchpp.Inclusion(lambda z: (plane @ z[..., None])[..., 0] - offset)
    solution = solve_unfinished(problem, anchor, method=method, start=start, max_steps=30)
    distance = (a * (anchor - start)).sum(-1).abs()
    assert (solution.distance_bound - distance).max() < 10 * torch.finfo(dtype).eps ** (2 / 3)
    assert (solution.distance_bound - distance).min() > -1e-3


def test_a_start_supplies_the_first_cut():
    start = FACE.nearest(FACE.anchor) + 0.05
    cold, warm = (steps(FACE.problem(), FACE.anchor, Tseng(sigma=0.99), 1, start=s)[0] for s in (None, start))
    assert cold.centre.tolist() == FACE.anchor.tolist()
    assert warm.centre.tolist() == start.tolist()


@pytest.mark.parametrize(
    "method", [Tseng(), Extragradient(), ProximalPoint(), ForwardBackward(cocoercivity=1)]
)
def test_without_a_solution_the_distance_bound_grows(method):
    problem = torchpp.Inclusion(torch.ones_like)
    short, long = (solve_unfinished(problem, vector(0), method=method, max_steps=n) for n in (10, 100))
    assert not long.converged
    assert long.distance_bound > 5 * short.distance_bound > 0


def test_extragradient_goes_on_when_epsilon_drowns_in_rounding():
    generator = torch.Generator().manual_seed(0)
    anchor, target = torch.rand(2, 64, 3, generator=generator)
    target = 100 + 0.1 * target
    problem = torchpp.Inclusion(lambda z: z - target, Simplex(3))
    last = steps(problem, Simplex(3).project(anchor), Extragradient(), 100, atol=1e-7)[-1]
    assert last.v.norm(dim=-1).max() < 0.03


def test_cuts_made_of_rounding_do_not_throw_the_iterate_away():
    offset, target = torch.rand(2, 256, 2, generator=torch.Generator().manual_seed(0))
    answer = target / target.norm(dim=-1, keepdim=True)
    anchor = answer + 1e-4 * (offset - 0.5)
    spiral, method = torch.tensor([[1.0, 2], [-2, 1]]), ForwardBackward(cocoercivity=0.19)
    task = torchpp.Inclusion(lambda z: z @ spiral - answer @ spiral)._task(anchor, None)
    # Between two checks a method runs on, however small v has become.
    state = method._init(task, Goal(nearest=True, tol=anchor[:, :1]))
    for _ in range(300):
        state = method._step(task, state)
    assert ((state.x - anchor).norm(dim=-1) - (answer - anchor).norm(dim=-1)).max() < 1e-5
