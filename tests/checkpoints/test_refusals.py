import errno
import io
import os
from pathlib import Path

import pytest
import torch

from tests.checkpoints.cases import assert_same, network, payoffs, solve_case
from torchpp import Inclusion, MatrixGame, Solution, methods, sets, solve
from torchpp._problems.checksum import checksum
from torchpp._saved import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::torchpp.ConvergenceWarning")

A = payoffs(6, 7)
NUDGED = A.clone()
NUDGED[2, 3] = torch.nextafter(A[2, 3], A.new_tensor(2))
NETWORK, AT_ZERO = network(5)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


def assert_refused(path, cause, problem, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"Cannot resume from .*run.pt.*{cause}"):
        solve(problem, checkpoint=path, log_dir=path.parent / "logs", **options)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (MatrixGame(NUDGED), {}, "the payoffs differ"),
        (MatrixGame(A[:5]), {}, r"shape \(13,\), not \(12,\)"),
        (MatrixGame(A.float()), {}, "in float64, not float32"),
        (MatrixGame(A, row_minimizes=True), {}, "row_minimizes differs"),
        (MatrixGame(A, temperature=0.1), {}, "another problem"),
        (MatrixGame(A), {"anchor": payoffs(13)}, "another anchor"),
        (MatrixGame(A), {"select": "any"}, 'select="nearest", not "any"'),
        (MatrixGame(A), {"method": None}, r"Tseng\(alpha=0.5\), not InteriorPoint\(\)"),
        (MatrixGame(A), {"method": methods.Tseng(alpha=0.25)}, r"not Tseng\(alpha=0.25\)"),
        (MatrixGame(A), {"method": methods.Tseng(alpha=lambda k: 1 / (k + 2))}, "alpha=<0.5, 0.33"),
    ],
)
def test_another_game_is_refused(path, problem, options, cause):
    method = {"method": methods.Tseng(alpha=0.5)}
    solve(MatrixGame(A), checkpoint=path, max_steps=3, **method)
    assert_refused(path, cause, problem, **method | options)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (Inclusion(lambda z: NETWORK.F(z) + 1e-7 * z, NETWORK.B), "the operator differs"),
        (Inclusion(NETWORK.F, sets.Box(-1.0, 2.0)), "the set or proximal term differs"),
    ],
)
def test_another_inclusion_is_refused(path, problem, cause):
    solve(NETWORK, **AT_ZERO, checkpoint=path, max_steps=3)
    assert_refused(path, cause, problem, **AT_ZERO)


def test_the_checksum_sees_order_and_sign_but_not_storage():
    table = payoffs(300, 400).relu()
    same = table.to_sparse(), table.T.contiguous().T, table.where(table > 0, -0.0)
    assert {int(checksum(each)) for each in same} == {int(checksum(table))}
    assert checksum(table[:7]) + checksum(table[7:], 7 * 400) == checksum(table)
    assert (
        len({int(checksum(each)) for each in (table, -table, table.flip(0), table.flip(1), 2 * table)}) == 5
    )


def saved(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def flip_a_bit_of_the_anchor(data):
    at = data.index(torch.tensor([1 / 6] * 6, dtype=torch.float64).numpy().tobytes())
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "do not match their checksum": flip_a_bit_of_the_anchor,
    "its beginning is damaged": lambda data: b"1,2\n3,4\n",
    "not a torchpp": lambda data: saved({"weight": torch.ones(2)}),
    "pickled objects": lambda data: saved({"path": Path("x")}),
    "version 99.*upgrade": lambda data: saved(
        torch.load(io.BytesIO(data), weights_only=True) | {"version": 99}
    ),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_file_is_refused(path, cause):
    solution = solve(MatrixGame(A), checkpoint=path)
    path.write_bytes(DAMAGE[cause](path.read_bytes()))
    assert_refused(path, cause, MatrixGame(A))

    solution.save(path)
    path.write_bytes(DAMAGE[cause](path.read_bytes()))
    with pytest.raises(ValueError, match=f"Cannot load a solution from .*{cause}"):
        Solution.load(path)


def test_a_solution_is_not_a_checkpoint(path):
    solve(MatrixGame(A)).save(path)
    assert_refused(path, "a torchpp solution, not a checkpoint", MatrixGame(A))


def test_a_bad_place_is_an_error_before_the_first_step(tmp_path):
    reports = []
    with pytest.raises(OSError, match=r"Cannot write the checkpoint .*No such file"):
        solve(MatrixGame(A), checkpoint=tmp_path / "missing" / "run.pt", callback=reports.append)
    with pytest.raises(ValueError, match="it is not a file"):
        solve(MatrixGame(A), checkpoint=tmp_path, callback=reports.append)
    with pytest.raises(TypeError, match="checkpoint must be the path of a file, not bool"):
        solve(MatrixGame(A), checkpoint=True)
    assert not reports


def test_a_disk_that_fills_keeps_the_last_checkpoint_and_the_solve(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill(report):
        if report.step == 4:
            monkeypatch.setattr(os, "fsync", full)

    monkeypatch.setattr(checkpoint, "SECONDS", 0)
    monkeypatch.setattr(checkpoint, "PATIENCE", 0)
    with pytest.warns(RuntimeWarning, match="No space left on device. The solve goes on") as caught:
        solution = solve_case("newton", checkpoint=path, callback=fill)
    assert len(caught) == 1
    assert_same(solution, solve_case("newton"))
    assert torch.load(path, weights_only=True)["solution"]["steps"] == 4
    assert list(path.parent.iterdir()) == [path]
