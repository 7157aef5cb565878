import re
from pathlib import Path

import torch.distributed as dist

from tests.distributed.launch import results


def run_page(name):
    page = (Path(__file__).parents[2] / "docs" / name).read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {"__name__": "manual"})


def test_the_page_on_checkpoints_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page("checkpoints.md")


def run_the_page_on_scale(rank):
    dist.init_process_group = lambda backend: None  # The test has made the group already.
    run_page("scale.md")


def test_the_page_on_scale_runs_on_two_ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results(tmp_path, run_the_page_on_scale)
