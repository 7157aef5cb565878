import io
import sys

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.monitors.events import read_run
from tests.problems.data.cases import Counted, least_squares, loader, regression
from torchpp import ConvergenceWarning, Inclusion, Solution, Status, solve
from torchpp._monitors import progress
from torchpp._problems.data.loaders import batches_of
from torchpp._problems.data.passes import Passes
from torchpp._problems.data.sample import draw_sample

X, Y = regression()
START = torch.zeros(4, dtype=torch.float64)


def problem(data):
    return Inclusion(lambda w, batch: least_squares(w, batch) + w.pow(3), data=data)


def test_passes_are_counted_in_the_solution_the_log_and_the_bar(tmp_path, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", terminal)
    shown = []
    monkeypatch.setattr(progress.tqdm, "set_postfix_str", lambda _, text, refresh: shown.append(text))
    data, seen = Counted(loader(X, Y, batch_size=40)), []
    with torch.no_grad():
        solution = solve(
            problem(data), START, log_dir=tmp_path, progress=True, callback=lambda _: seen.append(data.passes)
        )
    assert solution.passes == data.passes < solution.operator_calls
    run = read_run(tmp_path)
    assert [count for _, count in run["data/passes"]] == seen
    assert run["outcome/passes"] == [(solution.steps, data.passes)]
    assert {int(text.rpartition("pass ")[2]) for text in shown} == set(range(seen[0], seen[-1] + 1))
    assert str(solution).split()[-2:] == ["passes", str(data.passes)]
    solution.save(tmp_path / "saved")
    assert Solution.load(tmp_path / "saved").passes == data.passes


def test_the_pass_that_prepares_gradients_is_counted_and_no_data_is_no_passes():
    data = Counted([(X, Y)])
    assert solve(problem(data), START).passes == data.passes
    assert solve(Inclusion(lambda w: w - 1), START).passes == 0


def test_a_checkpoint_resumes_on_a_shuffled_loader_and_refuses_other_data(tmp_path):
    data, path = Counted(loader(X, Y, batch_size=40)), tmp_path / "checkpoint"
    with torch.no_grad():
        with pytest.warns(ConvergenceWarning):
            solve(problem(data), START, checkpoint=path, max_steps=3)
        with pytest.raises(ValueError, match="the operator differs"):
            solve(problem(loader(X, -Y)), START, checkpoint=path)
        steps = []
        resumed = solve(
            problem(data), START, checkpoint=path, callback=lambda report: steps.append(report.step)
        )
    assert steps[0] == 3
    assert resumed.converged
    assert resumed.passes == data.passes
    torch.testing.assert_close(resumed.point, solve(problem([(X, Y)]), START).point)


def test_the_time_limit_is_met_between_the_passes_of_one_step(monkeypatch):
    data = Counted([regression(50, 30)])
    monkeypatch.setattr("time.monotonic", lambda: float(data.passes))
    with pytest.warns(ConvergenceWarning), torch.no_grad():
        solution = solve(problem(data), START.new_zeros(30), max_seconds=9, select="any")
    assert solution.status == Status.MAX_SECONDS
    assert data.passes == 9


@pytest.mark.cpu
def test_a_tensor_dataset_is_read_in_the_batches_that_its_loader_would_give():
    data = DataLoader(TensorDataset(X, Y), batch_size=3, sampler=[4, -1, 0, 7])
    torch.testing.assert_close(list(batches_of(data)), list(data), rtol=0, atol=0)


def test_torch_func_is_refused():
    with pytest.raises(RuntimeError, match="with data cannot be solved under"):
        torch.func.grad(lambda anchor: solve(problem([(X, Y)]), anchor).point.sum())(START)


@pytest.mark.parametrize(("examples", "kept"), [(2000, 0), (8000, 1000), (50_000, 4096), (500_000, 4096)])
def test_the_sample_is_bounded_and_spread_over_the_data(examples, kept):
    passes, like = Passes(torch.arange(float(examples)).split(3000)), torch.zeros(1)
    passes.mean(lambda batch, size: (), [like])
    sample, sizes = draw_sample(passes, like), []
    if sample is not None:
        (mean,) = sample.mean(lambda batch, size: [sizes.append(size) or batch.mean()], [like])
        assert mean.item() == pytest.approx(examples / 2, rel=0.01)
        assert max(sizes) <= 3000
    assert sum(sizes) == pytest.approx(kept, abs=5)
