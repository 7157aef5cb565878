"""Where a game's bytes come from: a file, a pipe or a stream that is already open."""

import io
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, BinaryIO, Self

from torchpp._files.errors import InputError
from torchpp._files.options import Options


@dataclass(frozen=True)
class Source:
    """Bytes that can be read more than once, and how to read them.

    Readers add to `notes` whatever they decided that the result does not show.
    """

    name: str
    content: Path | bytes
    options: Options = field(default_factory=Options)
    notes: list[str] = field(default_factory=list)
    is_decoded: bool = False
    """The content came as text, and is held as UTF-8."""

    @classmethod
    def of_path(cls, path: Path, options: Options | None = None) -> Self:
        with path.open("rb") as file:
            return cls(str(path), path if file.seekable() else file.read(), options or Options())

    @classmethod
    def of_stream(cls, stream: IO[Any], name: str, options: Options) -> Self:
        try:
            content = stream.read()
        except UnicodeError:
            raise InputError(
                name, 'the file cannot be decoded as it was opened. Open it with "rb".'
            ) from None
        if not isinstance(content, str):
            return cls(name, bytes(content), options)
        if options.encoding is not None:
            raise InputError(name, '--encoding does not apply to a file opened as text. Open it with "rb".')
        return cls(name, content.encode(errors="replace"), options, is_decoded=True)

    def __str__(self) -> str:
        return self.name

    def part(self, name: str) -> Self:
        """The same source, with messages that point to one of its sheets or arrays."""
        return replace(self, name=f"{self.name}, {name}")

    def open(self) -> BinaryIO:
        return self.content.open("rb") if isinstance(self.content, Path) else io.BytesIO(self.content)

    def read_bytes(self) -> bytes:
        return self.content.read_bytes() if isinstance(self.content, Path) else self.content
