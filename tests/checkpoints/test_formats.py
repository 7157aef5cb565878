"""The files in version-1/ were written by release 0.1.0. They are never to be written again."""

import io
import shutil
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path

import pytest
import torch

import torchpp
from tests.checkpoints.cases import POKER, solve_case
from torchpp import Inclusion, MatrixGame, Solution, methods, sets, solve

STORED = Path(__file__).parent / "version-1"
TABLE = [[3, -1, 2], [-2, 4, 5]]
TARGET = torch.tensor([2.0, 0.5], dtype=torch.float64)

# name: the problem, the options, the step at which it was saved, and the answer
SOLVES = {
    "game": (MatrixGame(TABLE), {"method": methods.PrimalDual()}, 32, [0.6, 0.4, 0.5, 0.5, 0]),
    "inclusion": (
        Inclusion(lambda z: (z - TARGET).sinh(), sets.Box(0.0, 1.0)),
        {"anchor": 0 * TARGET},
        2,
        [1, 0.5],
    ),
    "tree": (torchpp.load(io.StringIO(POKER)), {}, 1, [1, 1, 0, 1 / 3, 2 / 3, 1, 2 / 3, 1 / 3]),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_version_1_checkpoint_resumes(tmp_path, name):
    problem, options, step, answer = SOLVES[name]
    path = shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    stored, reports = torch.load(path, weights_only=True), []
    restart = pytest.warns(RuntimeWarning, match="restarts from its best point")
    with restart if name != "game" else nullcontext():
        solution = solve(problem, **options, checkpoint=path, callback=reports.append)
    assert (stored["version"], stored["solution"]["steps"], reports[0].step) == (1, step, step)
    assert solution.converged
    assert solution.point.tolist() == pytest.approx(answer, abs=1e-6)


def test_a_version_1_solution_loads_and_is_certified_again():
    solution = Solution.load(STORED / "game.solution")
    assert solution.converged
    assert solution.value.item() == pytest.approx(1)
    assert solution.strategies[0].tolist() == pytest.approx([0.6, 0.4])
    assert solve(MatrixGame(TABLE), start=solution).steps == 0
    assert solve(MatrixGame(TABLE, row_minimizes=True), start=solution).steps > 0


@pytest.mark.parametrize(
    "name", ["interior point, batch", "newton, float32", "newton, game", "smooth", "tree"]
)
def test_a_solution_comes_back_whole(tmp_path, name, device):
    solution = solve_case(name, log_dir=tmp_path)
    solution.save(tmp_path / "answer.pt")
    loaded = Solution.load(tmp_path / "answer.pt", device=device)
    assert loaded.point.device.type == device
    for field in fields(Solution):
        found, expected = getattr(loaded, field.name), getattr(solution, field.name)
        assert type(found) is type(expected)
        if isinstance(expected, torch.Tensor | tuple):
            torch.testing.assert_close(found, expected, rtol=0, atol=0, check_device=False)
        else:
            assert found == expected


def test_the_files_load_on_another_device(tmp_path):
    solve(MatrixGame(torch.eye(2, requires_grad=True)), checkpoint=tmp_path / "run.pt").save(
        tmp_path / "answer.pt"
    )
    assert Solution.load(tmp_path / "answer.pt", device="meta").strategies[1].is_meta
    assert not Solution.load(tmp_path / "answer.pt").point.requires_grad
    assert torch.load(tmp_path / "run.pt", "meta", weights_only=True)["solution"]["point"].is_meta
