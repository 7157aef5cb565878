"""Write a file completely or not at all."""

import os
import secrets
import shutil
import zlib
from contextlib import suppress
from pathlib import Path


def write_atomically(path: Path, data: bytes) -> None:
    target = Path(os.path.realpath(path))  # Write through a link, not over it.
    if target.exists() and not target.is_file():  # A pipe or a device would be replaced, not written to.
        raise OSError(f"Cannot write {os.fspath(path)!r}: it exists and is not a file.")
    draft = target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error  # The user never saw the draft.
    finally:
        with suppress(OSError):
            draft.unlink()


def remove_drafts(path: Path) -> None:
    """Those that writers of this file left when they were killed."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):
        for draft in target.parent.glob(f"{_draft_prefix(target)}*.tmp"):
            draft.unlink()


def _draft_prefix(target: Path) -> str:
    return f".torchpp-{zlib.crc32(os.fsencode(target.name)):08x}-"
