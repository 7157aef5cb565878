"""What release 0.1.0 stored opens whole."""

import pickle
import pkgutil
import shutil
import subprocess
import sys
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import pytest
import torch

import torchpp
from tests.checkpoints.released import SOLVES, behaviour, modules
from torchpp import ConvergenceWarning, Solution, Status, methods, solve

STORED = Path(__file__).parent / "release-0.1.0"
CHANGED = {"newton", "interior-point-tree"}
"""The solves whose algorithm is no longer the release's."""


@cache
def stored(name):
    with torch.sparse.check_sparse_tensor_invariants():
        return torch.load(STORED / f"{name}.pt", weights_only=name in ("behaviour", "state_dicts"))


@pytest.mark.parametrize("name", SOLVES)
def test_a_checkpoint_goes_on_as_the_release_did(tmp_path, name):
    case, stop, end = SOLVES[name]
    (problem, options), reports = case(), []
    path = shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    best = torch.load(path, weights_only=True)["solution"]["point"]
    expected = Solution.load(STORED / f"{name}.solution")
    with (
        pytest.warns(RuntimeWarning, match="restarts from its best") if name in CHANGED else nullcontext(),
        pytest.warns(ConvergenceWarning) if end else nullcontext(),
    ):
        solution = solve(problem, **options, max_steps=end, checkpoint=path, callback=reports.append)
    assert reports[0].step == stop
    assert torch.equal(solution.status, expected.status)
    if name in CHANGED:
        torch.testing.assert_close(reports[0].point, best, atol=1e-2, rtol=0)
    else:
        assert solution.steps == expected.steps
    # Another processor rounds differently.
    torch.testing.assert_close(
        solution.point, expected.point, atol=1e-6 if name in CHANGED else 1e-10, rtol=0
    )


def test_there_is_a_checkpoint_of_each_released_method():
    found = {Solution.load(STORED / f"{name}.solution").method for name in SOLVES}
    assert found == {type(method).__name__ for method in stored("values")["methods"]}


@pytest.mark.parametrize("source", ["modules", "state_dicts"])
def test_modules_compute_what_they_did(source):
    loaded = stored("modules") if source == "modules" else modules(seed=1)
    assert loaded.keys() == stored("behaviour").keys()
    for name, module in loaded.items():
        if source == "state_dicts":
            module.load_state_dict(stored(source)[name])
        torch.testing.assert_close(behaviour(module), stored("behaviour")[name], atol=1e-6, rtol=0, msg=name)


def test_pickled_names_and_values_load():
    values = stored("values")
    for path, found in values["names"].items():
        assert found is pkgutil.resolve_name(path)
    assert all(method == getattr(methods, type(method).__name__)() for method in values["methods"])
    assert values["solution"].value.item() == pytest.approx(1)
    assert (values["report"].step, values["status"]) == (0, Status.MAX_STEPS)


def test_a_pickle_loads_before_the_package_is_imported():
    code = r"import pickle; print(pickle.loads(b'ctorchpp._problems.matrix_game\nMatrixGame\n.'))"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, text=True).stdout
    assert output.strip() == "<class 'torchpp.MatrixGame'>"


@pytest.mark.parametrize("space", [torchpp, methods, torchpp.operators, torchpp.sets, torchpp.terms])
def test_public_classes_pickle_under_a_public_path(space):
    for kind in (getattr(space, name) for name in space.__all__):
        if isinstance(kind, type):
            assert "._" not in kind.__module__
            assert pickle.loads(pickle.dumps(kind)) is kind
