import re
from pathlib import Path

import numpy as np
import torch

from torchpp._cli.blotto import blotto


def test_blotto_scores_fields_won_minus_fields_lost():
    allocations, payoffs = blotto(6, 3)
    assert len(set(allocations)) == 28
    assert {sum(allocation) for allocation in allocations} == {6}
    assert payoffs[allocations.index((2, 2, 2)), allocations.index((6, 0, 0))] == 1
    assert torch.equal(payoffs, -payoffs.T)


def test_each_anchor_is_nearest_its_own_equilibrium(cli):
    result = cli("demo --no-log")
    assert result.code == 0
    rows = re.findall(r"^  to \S+ (.*)$", result.out, re.MULTILINE)
    distances = np.array([row.replace("*", "").split() for row in rows], dtype=float)
    assert distances.shape == (4, 4)
    assert (distances - distances.diagonal()[:, None] + np.eye(4) > 1e-3).all()
    assert re.search(r"value +0 +0 +0 +0\n", result.out)
    assert not Path("runs").exists()


def test_the_demo_logs_a_run_for_each_anchor_and_plots(cli):
    result = cli("demo --plot demo.png")
    (folder,) = Path("runs").iterdir()
    assert f"tensorboard --logdir {folder}" in result.out
    assert len(list(folder.glob("*/events.*"))) == 4
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_logs_where_it_is_told(cli):
    cli("demo --log-dir logs")
    assert len(list(Path("logs").glob("*/events.*"))) == 4
