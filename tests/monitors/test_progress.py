import io
import sys

import numpy as np
import pytest

from torchpp import MatrixGame, methods, solve
from torchpp._monitors import progress

GAME = MatrixGame(np.random.default_rng(0).uniform(-1, 1, (3, 6, 6)))


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal


@pytest.mark.parametrize(
    ("terminal", "delay", "asked", "shown"),
    [(True, 0, True, True), (False, 0, True, False), (True, 1e6, True, False), (True, 0, False, False)],
)
def test_the_bar_shows_only_for_a_long_solve_on_a_terminal(monkeypatch, terminal, delay, asked, shown):
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys, "stderr", Stream(terminal))
    solve(GAME, method=methods.PrimalDual(), select="any", progress=asked)
    assert ("%|" in sys.stderr.getvalue()) == shown


def test_a_closed_standard_error_does_not_end_a_long_solve(monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", None)
    assert solve(GAME, progress=True).converged.all()
