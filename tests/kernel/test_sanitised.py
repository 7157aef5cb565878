"""The kernel's C under the address and undefined-behaviour sanitisers, on hard and on senseless input."""

import shutil
import subprocess
from pathlib import Path

import pytest

import torchpp

SOURCES = Path(torchpp.__file__).parent / "_kernel"
SANITISERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def compiled(sources, program, *flags):
    command = [shutil.which("cc"), "-std=c11", "-g", *SANITISERS, *flags, *sources, "-lm", "-o", program]
    return subprocess.run(command, capture_output=True, text=True)


def test_no_input_makes_it_touch_foreign_memory_leak_or_hang(tmp_path):
    program, empty = tmp_path / "stress", tmp_path / "empty.c"
    empty.write_text("int main(void) { return 0; }")
    if not shutil.which("cc") or compiled([empty], program).returncode or subprocess.run(program).returncode:
        pytest.skip("needs a C compiler whose sanitisers run here")
    sources = [path for path in SOURCES.glob("*.c") if path.name != "module.c"]
    built = compiled(
        [Path(__file__).with_name("stress.c"), *sources], program, "-Wall", "-Wextra", f"-I{SOURCES}"
    )
    assert (built.returncode, built.stderr) == (0, "")
    run = subprocess.run([program, "1500"], capture_output=True, text=True, timeout=300)
    assert (run.returncode, run.stderr) == (0, "")
    solved, handed_on = map(int, run.stdout.split())
    assert solved > 2500
    assert handed_on > 300
