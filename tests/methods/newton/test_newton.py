import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

import torchpp
from experiments.benchmarks.operators_problems import build
from tests.methods.newton.cases import COURNOT, Counted, cournot, face, normal, vector
from torchpp import Status
from torchpp.sets import Box, NonNegative

MARKET = torchpp.Inclusion(cournot, NonNegative(5))


@pytest.mark.parametrize("anchor", [None, 0.0, 1e-6, 1e4, -5.0])
def test_cournot_from_any_anchor_without_leaving_the_set(anchor):
    solution = torchpp.solve(MARKET, None if anchor is None else torch.full_like(COURNOT, anchor))
    assert (solution.point - COURNOT).abs().max() < 1e-6
    assert solution.operator_calls < 400


@pytest.mark.parametrize("select", ["nearest", "any"])
def test_float32_converges_at_its_default_tolerance(select):
    solution = torchpp.solve(MARKET, torch.ones(5), select=select)
    assert (solution.point - COURNOT).abs().max() < 5e-3


@pytest.mark.parametrize("select", ["nearest", "any"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unreachable_tolerance_ends_promptly(select, dtype):
    with pytest.warns(torchpp.ConvergenceWarning, match="rounding"):
        solution = torchpp.solve(MARKET, torch.ones(5, dtype=dtype), select=select, atol=1e-30)
    assert solution.status == Status.PRECISION_LIMIT
    assert solution.steps < 60


def test_a_start_at_a_solution_stops_at_the_first_check():
    earlier = torchpp.solve(MARKET, select="any")
    for start in (earlier, earlier.point, COURNOT):
        assert torchpp.solve(MARKET, select="any", start=start).steps == 0


def test_a_start_close_to_the_solution_saves_steps():
    assert torchpp.solve(MARKET, select="any", start=COURNOT + 0.01).steps <= 3


@pytest.mark.parametrize(
    ("name", "calls"),
    [
        ("ill-conditioned saddle", 350),
        ("linear complementarity", 200),
        ("bilinear game", 400),
        ("ReLU layer plus skew", 250),
        ("lasso", 300),
        ("robust logistic regression", 1500),
        ("obstacle", 450),
    ],
)
def test_hard_problems_take_few_calls(name, calls):
    case = build(name)
    solution = torchpp.solve(torchpp.Inclusion(case.F, case.B), case.start, select="any", atol=1e-8)
    assert case.residual(solution.point) <= 1e-8
    assert solution.operator_calls < calls


@pytest.mark.parametrize("dimension", [6, 50, 1100])
def test_every_backward_pass_is_counted(dimension, monkeypatch):
    case, passes = face(dimension, 3), []
    F, grad = Counted(case.F), torch.autograd.grad

    def counting(output, leaf, *cotangent, **options):
        if cotangent:  # Under a torch function mode, grad calls itself again with a keyword for this.
            passes.append(len(*cotangent) if options["is_grads_batched"] else 1)
        return grad(output, leaf, *cotangent, **options)

    monkeypatch.setattr(torch.autograd, "grad", counting)
    solution = torchpp.solve(torchpp.Inclusion(F), case.anchor)
    assert sum(passes) > 0
    assert solution.operator_calls == F.calls + sum(passes)


@pytest.mark.parametrize("select", ["nearest", "any"])
@pytest.mark.parametrize("dimension", [6, 40])
def test_each_element_of_a_batch_has_its_own_scale(select, dimension):
    case, factors = face(dimension, 3), vector(1, 1e6, 1e-6, 0).reshape(2, 2, 1)
    problem = torchpp.Inclusion(lambda z: factors * case.F(z), Box(-1.0, 1.0))
    solution = torchpp.solve(problem, case.anchor.expand(2, 2, -1), select=select)
    points = solution.point.flatten(0, 1)
    assert case.F(points[:3]).norm(dim=-1).max() < 1e-6
    if select == "nearest":
        assert (points[:3] - case.nearest).norm(dim=-1).max() < 1e-5
        assert (points[3] - case.anchor.clamp(-1, 1)).norm() < 1e-9


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_grad_mode_does_not_matter(mode):
    def run():
        matrix = torch.eye(30, dtype=torch.float64) + normal(30, 30).triu() / 10
        F = Counted(lambda z: z @ matrix + z.tanh() - 1)
        return torchpp.solve(torchpp.Inclusion(F), normal(30), select="any"), F

    expected, plain = run()
    with mode():
        solution, F = run()
    assert torch.equal(solution.point, expected.point)
    # Differences would have made every product a call of F itself.
    assert F.calls <= plain.calls + 2 < solution.operator_calls - 10


def test_weights_and_arguments_are_left_alone():
    layer = torch.nn.Linear(20, 20, dtype=torch.float64)
    with torch.no_grad():
        layer.weight.add_(2 * torch.eye(20))
    anchor = normal(20).requires_grad_()
    state = torch.get_rng_state()
    solution = torchpp.solve(torchpp.Inclusion(layer), anchor)
    assert torch.allclose(solution.point, torch.linalg.solve(layer.weight, -layer.bias), atol=1e-7)
    assert layer.weight.grad is None
    assert anchor.grad is None
    assert torch.equal(anchor, normal(20))
    assert torch.equal(state, torch.get_rng_state())


def test_logging_gives_a_curve_and_the_same_answer(tmp_path):
    quiet = torchpp.solve(MARKET, select="any")
    logged = torchpp.solve(MARKET, select="any", log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Tensors("certificate/v_norm")] == list(range(quiet.steps + 1))
    assert torch.equal(quiet.point, logged.point)


@pytest.mark.parametrize("steps", [1, 3, 9])
def test_the_step_limit_is_exact(steps):
    with pytest.warns(torchpp.ConvergenceWarning, match="ran out of steps"):
        assert torchpp.solve(MARKET, select="any", max_steps=steps).steps == steps


def test_a_step_reads_no_value_on_the_host(monkeypatch):
    step = torchpp.methods.Newton._step
    short = []

    def guarded(self, task, state):
        short.append(state.any_short)
        with monkeypatch.context() as patch:
            # What is on the host already may be read.
            patch.setattr(torch.Tensor, "is_cpu", False, raising=False)
            for name in ("item", "tolist", "__bool__", "__float__"):
                patch.setattr(torch.Tensor, name, lambda *_: pytest.fail("a host sync"))
            return step(self, task, state)

    monkeypatch.setattr(torchpp.methods.Newton, "_step", guarded)
    jumps = vector(0, 1).unsqueeze(-1)
    with pytest.warns(torchpp.ConvergenceWarning):
        torchpp.solve(torchpp.Inclusion(lambda z: z - 1.5 + jumps * (z - 1).sign(), Box(-5, 5)), normal(2, 3))
    assert set(short) == {True, False}


def test_a_matrix_game_is_refused():
    with pytest.raises(ValueError, match="Newton does not solve a matrix game"):
        torchpp.solve(torchpp.MatrixGame([[1, 0], [0, 1]]), method=torchpp.methods.Newton())


@pytest.mark.parametrize("select", ["nearest", "any"])
def test_an_element_that_has_ended_costs_the_others_nothing(select):
    def F(z):
        assert z.isfinite().all()
        return torch.stack([z[0].exp() - 2, *(z[1:] - 1)])

    alone = torchpp.solve(torchpp.Inclusion(F), vector(30).unsqueeze(-1), select=select)
    together = torchpp.solve(torchpp.Inclusion(F), vector(30, 0.3, 7).unsqueeze(-1), select=select)
    assert together.steps <= alone.steps + 2
    assert together.operator_calls <= alone.operator_calls + 15
