"""The examples of docs/paper-methods.md."""

import re
from pathlib import Path

import torch

from tests.methods.paper.problems import vector

PAGE = Path(__file__).parents[3] / "docs" / "paper-methods.md"


def test_the_examples_run_and_give_the_stated_answers():
    printed = []
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL))
    exec(code, {"print": lambda *values: printed.append(values)})
    (tseng,), (baseline,), (scheduled,), (forward,), (count, exact), (inexact,), (_, looped, _) = printed
    for point in (tseng, scheduled, forward, exact, inexact, looped):
        torch.testing.assert_close(point, vector(0.8, 0.6), atol=2e-2, rtol=0)
    assert (baseline - vector(0.8, 0.6)).norm() > 0.1
    assert count == 1
