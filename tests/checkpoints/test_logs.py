import errno
import os

import pytest
from torch.utils.tensorboard import SummaryWriter

from tests.checkpoints.cases import solve_case
from tests.monitors.events import read_run
from torchpp._monitors.events import EventFile

pytestmark = pytest.mark.filterwarnings("ignore::torchpp.ConvergenceWarning")


def shown(folder, tag="certificate/epsilon"):
    return [step for step, _ in read_run(folder)[tag]]


def lose_the_steps_after_3(path, call):
    """Log steps 0 to 5, and leave the checkpoint of step 3."""
    call(3)
    old = path.read_bytes()
    call(5)
    path.write_bytes(old)


def test_steps_logged_after_the_checkpoint_are_replaced(tmp_path):
    def call(steps):
        return solve_case("tseng", max_steps=steps, checkpoint=tmp_path / "run.pt", log_dir=tmp_path / "logs")

    lose_the_steps_after_3(tmp_path / "run.pt", call)
    assert shown(tmp_path / "logs") == [0, 1, 2, 3, 4, 5]
    assert shown(call(4).log_dir) == [0, 1, 2, 3, 4]


def test_a_ten_step_run_is_on_disk_when_solve_returns(tmp_path):
    assert shown(solve_case("tseng", max_steps=10, log_dir=tmp_path).log_dir) == list(range(11))


def test_a_resumed_run_finds_its_own_folder_among_others_after_a_move(tmp_path):
    for name in ("a", "b", "c"):
        solve_case("tseng", max_steps=2, checkpoint=tmp_path / name, log_dir=tmp_path / "old")
    logs = (tmp_path / "old").rename(tmp_path / "new")
    assert (
        solve_case("tseng", max_steps=4, checkpoint=tmp_path / "b", log_dir=logs).log_dir == logs / "solve-2"
    )
    assert [len(shown(logs / folder)) for folder in (".", "solve-2", "solve-3")] == [3, 5, 3]


def test_a_users_writer_gets_one_curve_and_keeps_its_own(tmp_path):
    calls = []

    def call(steps):
        # Files are read in the order of their names, which is not that of writing within one second.
        for file in tmp_path.glob("events.*"):
            file.rename(tmp_path / f"earlier-{len(calls)}.tfevents")
        calls.append(steps)
        with SummaryWriter(tmp_path, purge_step=0 if len(calls) == 1 else None) as writer:
            writer.add_scalar("loss", 1.0, 100 + len(calls))
            solve_case("tseng", max_steps=1, checkpoint=tmp_path / "first.pt", writer=writer)
            solve_case("tseng", max_steps=steps, checkpoint=tmp_path / "run.pt", writer=writer)

    lose_the_steps_after_3(tmp_path / "run.pt", call)
    call(7)
    assert shown(tmp_path) == list(range(2 + 8))
    assert shown(tmp_path, "loss") == [101, 102, 103]


@pytest.mark.parametrize("borrowed", [False, True])
def test_a_disk_that_fills_gives_one_warning_and_the_answer(tmp_path, monkeypatch, borrowed):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill(report):
        if report.step == 3:
            monkeypatch.setattr(*((SummaryWriter, "add_scalar") if borrowed else (EventFile, "flush")), full)

    with SummaryWriter(tmp_path / "own") as writer:
        log = {"writer": writer} if borrowed else {"log_dir": tmp_path}
        with pytest.warns(RuntimeWarning, match="No space left on device. The solve goes on") as caught:
            solution = solve_case("newton", callback=fill, **log)
    assert len(caught) == 1
    assert solution.converged
    assert shown(solution.log_dir)[:4] == [0, 1, 2, 3]
