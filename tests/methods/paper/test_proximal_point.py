"""Algorithm 1 with the user's resolvent, inner solver and step lengths."""

import pytest
import torch

import torchpp
from tests.methods.paper.problems import Face, solve_unfinished, steps, vector
from torchpp import ConvergenceWarning, Inclusion, Status
from torchpp.methods import ForwardBackward, ProximalPoint, Tseng
from torchpp.sets import Box
from torchpp.terms import ProximalTerm

TARGET = vector(3, 0.5)
PROBLEM = Inclusion(lambda z: z - TARGET, Box(-1, 1))
ANCHOR, ANSWER = vector(-1, -1), vector(1, 0.5)


class OneNorm(ProximalTerm):
    def resolvent(self, z, step):
        return z.sign() * (z.abs() - step[..., None]).clamp(min=0)


def resolvent(centre, step):
    return ((centre + step * TARGET) / (1 + step)).clamp(-1, 1)


def inner_with_step_times(factor):
    """True triples, for the wrong step length."""

    def inner(centre, step):
        y = resolvent(centre, factor * step)
        return y, (centre - y) / (factor * step), 0.0

    return inner


def failure(method, match, problem=PROBLEM, anchor=ANCHOR):
    with pytest.warns(ConvergenceWarning, match=match):
        return torchpp.solve(problem, anchor, method=method, max_steps=20)


def test_long_exact_steps_converge_at_once():
    long = torchpp.solve(PROBLEM, ANCHOR, method=ProximalPoint(resolvent=resolvent, step_length=1e9))
    short = ProximalPoint(resolvent=resolvent, step_length=0.1)
    assert long.steps <= 2
    assert torch.allclose(long.point, ANSWER)
    assert not solve_unfinished(PROBLEM, ANCHOR, method=short, max_steps=10).converged


@pytest.mark.parametrize("options", [{"resolvent": resolvent}, {"inner": inner_with_step_times(1.2)}])
def test_step_lengths_follow_their_schedule(options):
    reports = steps(PROBLEM, ANCHOR, ProximalPoint(step_length=lambda k: 0.5 + k, **options), 3)
    assert [report.step_length.item() for report in reports] == [0.5, 1.5, 2.5]


def test_sigma_decides_whether_an_inner_solver_is_accurate_enough():
    inner = inner_with_step_times(2)  # Its relative error is 1/√5 ≈ 0.447.
    assert torchpp.solve(PROBLEM, ANCHOR, method=ProximalPoint(inner=inner, sigma=0.45), tol=1e-2).converged
    solution = failure(
        ProximalPoint(inner=inner, sigma=0.44), r"fails the relative-error test at sigma=0\.44"
    )
    assert (solution.status, solution.steps, solution.distance_bound) == (Status.INVALID_STEP, 1, 0)


@pytest.mark.parametrize("epsilon", [100.0, -1.0])
def test_epsilon_counts_in_the_test(epsilon):
    def inner(centre, step):
        return *inner_with_step_times(1)(centre, step)[:2], epsilon

    assert failure(ProximalPoint(inner=inner), "relative-error test").status == Status.INVALID_STEP


def test_an_exact_inner_solver_passes_sigma_zero_at_a_long_step():
    def inner(centre, step):
        y = (centre + step * TARGET) / (1 + step)
        return y, y - TARGET, 0.0

    method = ProximalPoint(inner=inner, sigma=0, step_length=1e6)
    assert steps(Inclusion(lambda z: z - TARGET), ANCHOR, method, 1)[0].accepted


@pytest.mark.parametrize(
    "wrong",
    [
        pytest.param(lambda centre, step: centre, id="the identity"),
        pytest.param(lambda centre, step: (centre + step * TARGET) / (1 + step), id="B forgotten"),
        pytest.param(lambda centre, step: resolvent(centre, 2 * step), id="another step"),
    ],
)
def test_a_wrong_resolvent_is_caught(wrong):
    solution = failure(ProximalPoint(resolvent=wrong, step_length=3), r"not the exact one of F \+ B")
    assert (solution.status, solution.distance_bound) == (Status.INVALID_STEP, 0)
    assert solution.point.abs().max() <= 1


def test_a_triple_that_claims_a_solution_is_not_believed():
    method = ProximalPoint(inner=lambda centre, step: (centre, torch.zeros_like(centre), 0.0))
    assert failure(method, "not in the ε-enlargement").status == Status.INVALID_STEP


def test_a_point_outside_the_simplices_is_not_certified():
    # With its negative entry this point has a "duality gap" of 0.
    game, outside = torchpp.MatrixGame([[1, 2], [0, 0]]), vector(1.5, -0.5, 1, 0)
    solution = failure(ProximalPoint(resolvent=lambda centre, step: outside), "not the exact", game, None)
    assert solution.point.min() >= 0


def test_nan_from_an_inner_solver_is_named():
    method = ProximalPoint(resolvent=lambda centre, step: centre * torch.nan)
    assert failure(method, "NaN").status == Status.NOT_FINITE


def test_one_bad_element_leaves_the_others_alone():
    method = ProximalPoint(inner=inner_with_step_times(vector(1, 1e-9)[:, None]), step_length=1e9)
    solution = failure(method, "1 of 2 elements", anchor=ANCHOR.expand(2, 2))
    assert solution.status.tolist() == [Status.CONVERGED, Status.INVALID_STEP]


@pytest.mark.parametrize("shape", [(), (2, 3), (2, 3, 1)])
def test_an_inner_solver_sees_the_batch_and_may_work_in_place(shape):
    def inner(centre, step):
        assert (centre.shape, step.shape) == ((2, 3, 2), (2, 3, 1))
        y, v, _ = inner_with_step_times(1)(centre, step)
        centre.zero_(), step.zero_()
        return y, v, torch.zeros(shape)

    method = ProximalPoint(inner=inner, step_length=1e6)
    assert torchpp.solve(PROBLEM, ANCHOR.expand(2, 3, 2), method=method, max_steps=20).converged.all()


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"inner": lambda w, step: w}, TypeError, r"must return \(y, v, epsilon\)"),
        ({"inner": lambda w, step: (w, w[:1], 0)}, ValueError, "inner returned shape"),
        ({"inner": lambda w, step: (w, w, w)}, ValueError, "epsilon of shape"),
        ({"resolvent": lambda w, step: w.float()}, TypeError, "resolvent returned torch.float32"),
    ],
)
def test_a_malformed_answer_raises(options, error, match):
    with pytest.raises(error, match=match):
        torchpp.solve(PROBLEM, ANCHOR, method=ProximalPoint(**options))


def test_a_smaller_sigma_makes_the_built_in_solver_work_longer():
    face = Face.random(0)
    loose, tight = (
        sum(r.accepted for r in steps(face.problem(), face.anchor, ProximalPoint(sigma=s, step_length=5), 60))
        for s in (0.9, 0.1)
    )
    assert loose > 2 * tight > 0


def test_without_an_operator_the_resolvent_is_that_of_b():
    method = ProximalPoint(sigma=0, step_length=2)
    reports = steps(Inclusion(None, OneNorm()), vector(5), method, 10)
    assert [report.point.item() for report in reports[:3]] == [3, 1, 0]
    assert reports[-1].status == Status.CONVERGED


@pytest.mark.parametrize("method", [ProximalPoint(), Tseng(), ForwardBackward(cocoercivity=1)])
def test_b_may_be_a_proximal_term(method):
    solution = torchpp.solve(Inclusion(lambda z: z - TARGET, OneNorm()), vector(0, 0), method=method)
    assert torch.allclose(solution.point, vector(2, 0))


def test_extragradient_refuses_a_proximal_term():
    with pytest.raises(ValueError, match="needs B to be a set"):
        torchpp.iterate(Inclusion(lambda z: z, OneNorm()), ANCHOR, method=torchpp.methods.Extragradient())
