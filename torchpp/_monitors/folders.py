"""Where a run's files go: a local folder, or a URL that TensorBoard's own file systems know."""

import io
import itertools
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, cast

_MARKER = ".torchpp-run"
_REMOTE_SECONDS = 10.0
"""The least time between two unforced writes to a URL, each of which may be a request."""


def location(name: str | os.PathLike[str]) -> Path | str:
    """A URL stays a string, since a `Path` would drop one of its slashes."""
    is_url = isinstance(name, str) and re.match(r"([a-zA-Z][\w+.-]*::)*[a-zA-Z][\w+.-]+://", name)
    return cast(str, name) if is_url else Path(name)


class LocalFolder:
    pause = 0.0
    """The least time between two unforced writes."""

    def __init__(self, path: Path) -> None:
        self.where = path

    def absolute(self) -> str:
        return str(self.where.absolute())

    def child(self, name: str) -> "LocalFolder":
        return LocalFolder(self.where / name)

    def make(self) -> None:
        self.where.mkdir(parents=True, exist_ok=True)

    def names(self) -> list[str]:
        return sorted(os.listdir(self.where)) if self.where.is_dir() else []

    def read(self, name: str) -> BinaryIO:
        return (self.where / name).open("rb")

    def create(self, name: str) -> BinaryIO:
        return (self.where / name).open("xb")


@contextmanager
def _file_system() -> Iterator[Any]:
    """Each back end has errors of its own, and a missing one is an ImportError or a ValueError."""
    from tensorboard.compat import tf

    try:
        yield tf.io.gfile
    except OSError:
        raise
    except Exception as error:
        raise OSError(None, str(error).rstrip(".") or type(error).__name__) from error


class RemoteFolder:
    pause = _REMOTE_SECONDS

    def __init__(self, url: str) -> None:
        self.where = url

    def absolute(self) -> str:
        return self.where

    def child(self, name: str) -> "RemoteFolder":
        return RemoteFolder(f"{self.where.removesuffix('/')}/{name}")

    def make(self) -> None:
        with _file_system() as files:
            files.makedirs(self.where)

    def names(self) -> list[str]:
        with _file_system() as files:
            found = files.listdir(self.where) if files.isdir(self.where) else []
        return sorted(name.rstrip("/") for name in found)

    def read(self, name: str) -> BinaryIO:
        with _file_system() as files, files.GFile(self.child(name).where, "rb") as file:
            return io.BytesIO(file.read())

    def create(self, name: str) -> BinaryIO:
        """Object stores cannot create a file only if it is new, so two processes may both succeed."""
        if name in self.names():
            raise FileExistsError(name)
        with _file_system() as files:
            return cast(BinaryIO, _RemoteFile(files.GFile(self.child(name).where, "wb")))


class _RemoteFile:
    """Gathers writes, since TensorBoard's file makes a request of each."""

    def __init__(self, file: Any) -> None:
        self._file, self._pending = file, bytearray()

    def write(self, data: bytes) -> None:
        self._pending += data

    def flush(self) -> None:
        if self._pending:
            data, self._pending = bytes(self._pending), bytearray()
            with _file_system():
                self._file.write(data)
                self._file.flush()

    def close(self) -> None:
        self.flush()
        with _file_system():
            self._file.close()


Folder = LocalFolder | RemoteFolder


def folder_at(name: str | os.PathLike[str]) -> Folder:
    where = location(name)
    return RemoteFolder(where) if isinstance(where, str) else LocalFolder(where.expanduser())


def own_folder(root: Folder, token: str | None) -> tuple[Folder, str]:
    """The folder that was claimed with this token, even if `root` has moved since, or else a new claim.

    That is `root` if it holds no run, or a new folder inside it. Locally no two processes get one.
    """
    if token:
        for folder in (root, *(root.child(name) for name in root.names() if name.startswith("solve-"))):
            if _MARKER in folder.names():
                with folder.read(_MARKER) as marker:
                    if marker.read() == token.encode():
                        return folder, token
    for number in itertools.count(1):
        folder = root if number == 1 else root.child(f"solve-{number}")
        folder.make()
        if not any("tfevents" in name for name in folder.names()):
            with suppress(FileExistsError), closing(folder.create(_MARKER)) as marker:
                marker.write((token := secrets.token_hex(8)).encode())
                return folder, token
    raise AssertionError("unreachable")
