"""Where results go. These are checked before the solve, so that a typo does not waste one."""

import os
import re
import secrets
import time
from argparse import Namespace
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from torchpp._cli.terminal import UsageError


def check_output(path: Path | None, inputs: Sequence[Path]) -> None:
    if path is not None:
        _check_file("--output", path, (".json", ".csv", ".npz"), inputs)


def check_checkpoint(path: Path | None, others: Sequence[Path | None]) -> None:
    """The solver itself refuses a file that is no checkpoint, or a place that it cannot write to."""
    if path is not None and any(
        other and os.path.realpath(other) == os.path.realpath(path) for other in others
    ):
        raise UsageError(f"--checkpoint {path}: this is also an input or an output. Choose another name.")


def check_plot(path: Path | None, inputs: Sequence[Path] = ()) -> None:
    if path is not None:
        _check_file("--plot", path, (".png", ".pdf", ".svg"), inputs)
        if find_spec("matplotlib") is None:
            raise UsageError("--plot needs matplotlib. Install it with: pip install matplotlib")


def choose_log_dir(options: Namespace, name: str) -> Path | str | None:
    """The folder to log to. The solver makes it, once it has accepted its arguments."""
    if options.no_log or options.log_dir is not None:
        return options.log_dir
    if getattr(options, "checkpoint", None) is not None:
        from torchpp._saved.checkpoint import logged_in

        if (folder := logged_in(options.checkpoint.expanduser())) is not None:
            return folder
    stem = re.sub(r"[^A-Za-z0-9]+", "-", name)[:40].strip("-") or "game"
    return Path("runs", f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}")


def _check_file(flag: str, path: Path, suffixes: Sequence[str], inputs: Sequence[Path]) -> None:
    target = Path(os.path.realpath(path))
    if target.exists() and any(source.exists() and target.samefile(source) for source in inputs):
        problem = "this is also an input. Choose another name."
    elif path.suffix.lower() not in suffixes:
        problem = f"the name must end in {' or '.join(suffixes)}."
    elif target.exists() and not target.is_file():
        problem = "this exists and is not a file. Choose another name."
    elif not target.parent.is_dir():
        problem = "its folder does not exist. Create it first."
    elif not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        problem = "there is no permission to write it. Choose another place."
    else:
        return
    raise UsageError(f"{flag} {path}: {problem}")
