import random
import signal
import time

import pytest

from tests.checkpoints.cases import assert_same, save_at_every_check, solve_case
from tests.checkpoints.processes import CONTEXT, exit_code, started, wait_until
from tests.monitors.events import read_run

KILLS = 20


def live(name, folder, first, latest, limit):
    def tell(report):
        first.value = report.step if first.value < 0 else first.value
        latest.value = report.step
        if report.step >= limit:
            time.sleep(60)  # A slow parent must not let the solve finish.

    save_at_every_check()
    solve_case(name, checkpoint=folder / "run.pt", log_dir=folder / "logs", callback=tell)


@pytest.mark.parametrize("name", ["primal-dual", "newton", "tseng"])
def test_twenty_kills_change_neither_the_answer_nor_the_curves(tmp_path, name):
    checks = []
    unbroken = solve_case(
        name, log_dir=tmp_path / "unbroken", callback=lambda report: checks.append(report.step)
    )
    assert unbroken.converged
    chance, resumed_at = random.Random(0), set()
    for index in sorted(chance.choices(range(len(checks) - 3), k=KILLS)):
        first, latest = CONTEXT.RawValue("q", -1), CONTEXT.RawValue("q", -1)
        with started(live, name, tmp_path, first, latest, checks[index + 2]) as process:
            wait_until(lambda latest=latest, index=index: latest.value >= checks[index], process)
            time.sleep(chance.uniform(0, 0.008))
            process.kill()
            assert exit_code(process) == -signal.SIGKILL
        resumed_at.add(first.value)
    assert len(resumed_at) >= 6

    solution = solve_case(name, checkpoint=tmp_path / "run.pt", log_dir=tmp_path / "logs")
    assert_same(solution, unbroken)
    curves, expected = read_run(tmp_path / "logs"), read_run(tmp_path / "unbroken")
    assert all(
        curves[tag] == expected[tag]
        for tag in expected
        if not tag.startswith(("settings", "outcome/seconds"))
    )
    assert {path.name for path in tmp_path.iterdir()} == {"run.pt", "logs", "unbroken"}
