import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from torchpp._cli import main

GAMES = {
    "small.txt": "3 -1 2\n-2 4 5\n",
    "clones.csv": (
        ",rock,stone,paper,scissors\nrock,0,0,-1,1\nstone,0,0,-1,1\npaper,1,1,0,-1\nscissors,-1,-1,1,0\n"
    ),
}


def _refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=_refuse_constant)


@pytest.fixture(autouse=True)
def _in_folder_with_games(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in GAMES.items():
        Path(name).write_text(text)


@pytest.fixture
def cli(capsys):
    """Run a command line, split at spaces, with `more` arguments as they are."""

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        return Outcome(code, *capsys.readouterr())

    return run
