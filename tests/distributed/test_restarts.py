"""`torchrun --max-restarts`, with its real agent and ranks on the loopback address."""

import os
import socket
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from torch.distributed.run import main as torchrun

from tests.checkpoints.cases import payoffs
from tests.checkpoints.processes import exit_code, started
from tests.distributed.launch import LOOPBACK
from tests.reference import duality_gap
from torchpp import Solution
from torchpp.distributed import init_process_group


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def agent(*arguments):
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    # Forked ranks need not import torch again.
    flags = "--nproc-per-node 2 --max-restarts 1 --monitor-interval 0.05 --start-method fork --run-path"
    address = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    torchrun([*flags.split(), *map(str, [*address, Path(__file__).with_name("dying_job.py"), *arguments])])


@pytest.mark.parametrize("victim", [0, 1])
def test_the_job_resumes_after_a_rank_is_killed(tmp_path, victim):
    with started(agent, tmp_path, victim) as process:
        assert exit_code(process) == 0
    for rank in (0, 1):
        solution = Solution.load(tmp_path / f"answer {rank}")
        assert solution.converged
        assert duality_gap(payoffs(5, 4, seed=6).numpy(), solution.point) < 1e-7
        assert 0 < int((tmp_path / f"first step {rank}").read_text()) <= 8


def test_a_rank_that_never_comes_is_named(monkeypatch):
    alone = iter([(torch.distributed.HashStore(), 0, 2)])
    monkeypatch.setattr(torch.distributed, "rendezvous", lambda url, timeout: alone)
    with pytest.raises(ConnectionError, match="Rank 1 did not join"):
        init_process_group("gloo", timedelta(seconds=0.05))
