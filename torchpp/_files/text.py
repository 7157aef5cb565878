"""From bytes to numbered lines."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from torchpp._files.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
_OPENING_QUOTE = re.compile(r'(?:^|[,;\t ])"')


class Line(NamedTuple):
    number: int
    text: str


def read_text(path: Path) -> str:
    """The file's text, with every line ending as \\n."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "UTF-8")
    if encoding == "UTF-8" and b"\0" in data:
        raise InputError(
            path, "this is binary data, or UTF-16 with no byte-order mark. Save it as UTF-8 text."
        )
    try:
        return _unify_endings(data.decode(encoding).lstrip("\ufeff"))
    except UnicodeDecodeError as error:
        line = _unify_endings(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise InputError(path, f"the text is not valid {encoding}. Save the file as UTF-8.", line) from None


def read_lines(path: Path) -> tuple[list[Line], list[Line]]:
    """The lines with content, and the comments. A line break inside quotes does not end a line."""
    lines: list[Line] = []
    comments: list[Line] = []
    # str.splitlines would also break at form feeds and the like, which a label may hold.
    source = enumerate(read_text(path).split("\n"), start=1)
    for number, text in source:
        if text.lstrip().startswith("#"):
            comments.append(Line(number, text))
            continue
        parts = [text]
        is_open = '"' in text and text.count('"') % 2 == 1 and _OPENING_QUOTE.search(text) is not None
        while is_open:
            following = next(source, None)
            if following is None:
                raise InputError(path, "a quote is never closed. Close it or remove it.", number)
            parts.append(following[1])
            is_open = following[1].count('"') % 2 == 0
        if text.strip():
            lines.append(Line(number, "\n".join(parts)))
    return lines, comments


def _unify_endings(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
