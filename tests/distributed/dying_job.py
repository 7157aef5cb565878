"""A job for torchrun, `dying_job.py FOLDER VICTIM`, in which one rank is killed in the first attempt."""

import os
import signal
import sys
import time
from datetime import timedelta
from pathlib import Path

import torch.distributed as dist

import torchpp
from tests.checkpoints.cases import payoffs, save_at_every_check
from torchpp.distributed import init_process_group, split_rows

folder, victim, rank = Path(sys.argv[1]), int(sys.argv[2]), int(os.environ["RANK"])
died, steps = folder / "died", []


def die_once(report):
    steps.append(report.step)
    if rank == victim and report.step >= 8 and not died.exists():
        died.touch()
        os.kill(os.getpid(), signal.SIGKILL)


if rank == victim and died.exists():
    time.sleep(0.3)  # The other rank looks for this one's address while the store still has the old one.
init_process_group("gloo", timedelta(seconds=60))
save_at_every_check()
game = split_rows(payoffs(5, 4, seed=6).tensor_split(2)[rank])
torchpp.solve(game, checkpoint=folder / "run.pt", callback=die_once).save(folder / f"answer {rank}")
(folder / f"first step {rank}").write_text(str(steps[0]))
dist.destroy_process_group()
