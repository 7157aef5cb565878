import copy
import io

import pytest
import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from tests.monitors.events import read_run
from torchpp import ConvergenceWarning, EquilibriumLayer, Inclusion, MatrixGame, solve
from torchpp._problems.general.adjoint import Adjoint
from torchpp.sets import NonNegative

INPUTS = torch.randn(3, 8, 4, generator=torch.Generator().manual_seed(0))


def equilibrium(linear, x):
    return Inclusion(lambda z: 3 * z + linear(z).tanh() - x, NonNegative(4))


def smooth_game(linear, x):
    return MatrixGame(linear(x).unflatten(-1, (2, 2)), temperature=0.5)


def make_layer(build=equilibrium, **options):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return EquilibriumLayer(nn.Linear(4, 4), build, **options)


def steps(run, tag):
    return [step for step, _ in run[tag]]


@pytest.fixture(params=["log_dir", "writer"])
def target(request, tmp_path):
    if request.param == "log_dir":
        yield {"log_dir": tmp_path}
    else:
        with SummaryWriter(tmp_path) as writer:
            yield {"writer": writer}


@pytest.mark.parametrize("build", [equilibrium, smooth_game])
def test_each_pass_is_one_point_of_one_run(build, target, tmp_path):
    layer, solutions = make_layer(build, **target), []
    for x in INPUTS:
        solutions.append(layer.solve(x))
        solutions[-1].point.square().sum().backward()
    run = read_run(tmp_path)
    assert {solution.log_dir for solution in solutions} == {tmp_path}
    assert not list(tmp_path.glob("solve-*"))
    expected = {
        "forward/steps": [each.steps for each in solutions],
        "forward/operator_calls": [each.operator_calls for each in solutions],
        "forward/converged": [1, 1, 1],
        "certificate/v_norm": [each.v.norm(dim=-1).max().item() for each in solutions],
        "certificate/epsilon": [each.epsilon.max().item() for each in solutions],
    }
    for tag, values in expected.items():
        assert [value for _, value in run[tag]] == pytest.approx(values, rel=1e-5, abs=1e-30)
    solve(build(layer.model, INPUTS[0]), start=solutions[0].anchor, log_dir=tmp_path / "plain")
    of_steps = ("accuracy", "log10_by_calls", "outcome", "certificate/share")
    shared = [tag for tag in read_run(tmp_path / "plain") if not tag.startswith(of_steps)]
    tags = {*expected, "backward/residual", "log10/backward_residual", *shared}
    assert {tag: steps(run, tag) for tag in tags} == {
        tag: [0] if tag.startswith("settings") else [0, 1, 2] for tag in tags
    }
    assert all(value < 1e-4 for _, value in run["backward/residual"])


def test_failures_show_in_the_curves(tmp_path, monkeypatch):
    with pytest.warns(ConvergenceWarning):
        solution = make_layer(log_dir=tmp_path / "forward", max_steps=0).solve(
            torch.tensor([[-5.0] * 4, [5.0] * 4, [-5.0] * 4, [-5.0] * 4]), torch.zeros(4)
        )
    assert solution.converged.tolist() == [True, False, True, True]
    assert read_run(tmp_path / "forward")["forward/converged"] == [(0, 0.75)]

    point = make_layer(log_dir=tmp_path / "backward")(INPUTS[0])
    monkeypatch.setattr(Adjoint, "split", lambda _, g: (0 * g, 0 * g))
    point.sum().backward()
    assert read_run(tmp_path / "backward")["backward/residual"] == [(0, 1)]


def test_backward_residuals_are_in_the_order_of_their_passes(tmp_path):
    layer = make_layer(log_dir=tmp_path)
    with torch.no_grad():
        layer(INPUTS[0])
    layer(layer(INPUTS[1])).sum().backward()
    assert steps(read_run(tmp_path), "backward/residual") == [1, 2]


def test_layers_and_solves_that_share_a_writer_do_not_draw_over_each_other(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        model = nn.Sequential(make_layer(writer=writer), make_layer(writer=writer))
        for x in INPUTS:
            model(x)
        run = read_run(tmp_path)
        assert steps(run, "forward/steps") == steps(run, "layer-2/forward/steps") == [0, 1, 2]
        solve(MatrixGame([[1, 0], [0, 2]]), writer=writer)
        model(x)
    drawn = steps(read_run(tmp_path), "certificate/v_norm")
    assert drawn == sorted(set(drawn))


def saved_and_loaded(layer):
    torch.save(layer, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, saved_and_loaded])
def test_a_copy_counts_on_in_a_run_of_its_own(duplicate, target, tmp_path):
    layer = make_layer(**target)
    layer(INPUTS[0]).sum().backward()
    twin = duplicate(layer)
    torch.testing.assert_close(twin(INPUTS[1]), layer(INPUTS[1]))
    assert steps(read_run(tmp_path), "forward/steps") == [0, 1]
    assert steps(read_run(tmp_path / "solve-2"), "forward/steps") == [1]


def test_a_layer_pickled_with_log_dir_among_its_options_keeps_one_run(tmp_path):
    layer = make_layer()
    layer._options["log_dir"] = tmp_path
    layer = saved_and_loaded(layer)
    for x in INPUTS:
        layer(x)
    assert steps(read_run(tmp_path), "forward/steps") == [0, 1, 2]


def test_a_bad_target_is_refused_at_once(tmp_path):
    with pytest.raises(TypeError, match="For a folder pass log_dir"):
        make_layer(writer=tmp_path)
