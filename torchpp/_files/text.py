"""From bytes to numbered lines."""

import codecs
import json
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse, islice
from typing import Any, AnyStr, NamedTuple, Self

from torchpp._files.errors import InputError
from torchpp._files.source import Source

# UTF-32 comes before UTF-16: its little-endian mark begins with the other's.
_MARKS = (
    (codecs.BOM_UTF8, "UTF-8"),
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
# Western text has its accents in ones and twos, and they never happen to spell UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")
_FENCE = re.compile(r"```\w*\s*")
_EMPTY_ROW = re.compile(r'[\s,;"]*')
_EXCEL_HINT = re.compile(r"sep=.", re.IGNORECASE)
_OPENING_QUOTE = re.compile(r'(?:^|[,;\t ])"')


class Line(NamedTuple):
    number: int
    text: str


def read_text(source: Source) -> str:
    """The file's text, with every line ending as \\n."""
    data = source.read_bytes()
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    stated = "UTF-8" if source.is_decoded else source.options.encoding
    if marked and stated and not codecs.lookup(stated).name.startswith(marked.lower()):
        raise InputError(source, f"its byte-order mark says {marked}, not {stated}. Remove --encoding NAME.")
    encoding = marked or stated or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        if marked or stated or encoding != "UTF-8" or b"\0" in data or _NOT_WESTERN.search(data):
            raise _undecodable(source, data, encoding, getattr(error, "start", 0)) from None
        source.notes.append("Not UTF-8, so read as Windows-1252. If labels look wrong, pass --encoding NAME.")
        text = data.decode("cp1252")
    text = _unify_endings(text.lstrip("\ufeff"))
    if "\0" in text:
        problem = "there is a NUL character, as in binary data. Remove it, or save the file as text."
        raise InputError(source, problem, text.count("\n", 0, text.index("\0")) + 1)
    return text


def _unmarked_encoding(data: bytes) -> str:
    """UTF-16 shows even without its mark: every other byte of a number is 0."""
    even, odd = data[:4096:2], data[1:4096:2]
    for name, high, low in (("UTF-16-LE", odd, even), ("UTF-16-BE", even, odd)):
        if 2 * high.count(0) > len(high) > 4 * low.count(0):
            return name
    return "UTF-8"


def _undecodable(source: Source, data: bytes, encoding: str, position: int) -> InputError:
    if encoding == "UTF-8" and b"\0" in data:
        return InputError(source, "this is binary data of a kind that is not read. Save it as CSV.")
    line = _unify_endings(data[:position].decode(encoding, "replace")).count("\n") + 1
    advice = "Save it as UTF-8, or name its code page, as in --encoding cp1251."
    return InputError(source, f"the text is not valid {encoding}. {advice}", line)


def _as_utf8(source: Source) -> bytes:
    """The file as it is, if it is UTF-8. Converting it would take longer than parsing records does."""
    data = source.read_bytes()
    if not source.options.encoding and b"\0" not in data:
        with suppress(UnicodeError):
            blocks = (data[start : start + 2**16] for start in range(0, len(data), 2**16))
            deque(codecs.iterdecode(blocks, "utf-8"), maxlen=0)
            return data
    return read_text(replace(source, content=data)).encode(errors="replace")


def numbered_lines(text: AnyStr) -> Iterator[tuple[int, str]]:
    """Of `read_text` or `_as_utf8`. str.splitlines would also break at form feeds, which a label may hold."""
    start, number, ending = 0, 1, "\n" if isinstance(text, str) else b"\n"
    while start <= len(text):
        # In growing blocks, so that the first lines of a long text cost little.
        end = text.find(ending, start + min(start + 2**12, 2**22)) + 1
        part = text[start : end or len(text)]
        decoded = part if isinstance(part, str) else _unify_endings(part.decode())
        block = (decoded if start else decoded.lstrip("\ufeff")).split("\n")[: -1 if end else None]
        yield from enumerate(block, number)
        start, number = end or len(text) + 1, number + len(block)


def without_fence(text: str) -> str:
    """Without the Markdown fence around it, if any. The lines keep their numbers."""
    if not text.startswith("```"):
        return text
    return "\n".join("" if _FENCE.fullmatch(line) else line for line in text.split("\n"))


def parse_json(source: Source, text: str, first_line: int = 1) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        line = first_line + error.lineno - 1
        raise InputError(source, f"this is not valid JSON ({error.msg}).", line, error.colno) from None
    except (ValueError, RecursionError):
        raise InputError(source, "the JSON is nested too deeply, or has too long a number.") from None


def read_lines(source: Source) -> tuple[list[Line], list[Line]]:
    return Page.of(source).whole


def is_empty_row(line: Line) -> bool:
    return _EMPTY_ROW.fullmatch(line.text) is not None


@dataclass
class Page:
    """A text, split into lines only as far as is asked; or a sheet's `lines` and comments."""

    source: Source
    text: bytes | None = None
    """In UTF-8, perhaps with a byte-order mark, and with any line endings."""
    lines: tuple[list[Line], list[Line]] | None = None

    @classmethod
    def of(cls, source: Source) -> Self:
        return cls(source, _as_utf8(source))

    @property
    def whole(self) -> tuple[list[Line], list[Line]]:
        """The lines with content, and the comments."""
        if self.lines is None:
            comments: list[Line] = []
            self.lines = list(self._scan(comments)), comments
            self.text = None  # It is as large as the lines.
        return self.lines

    @cached_property
    def filled(self) -> list[Line]:
        """The lines without the rows of empty cells."""
        return list(filterfalse(is_empty_row, self.whole[0]))

    def head(self, count: int) -> list[Line]:
        """The first of `filled`."""
        lines = self._scan([]) if self.lines is None else self.lines[0]
        return list(islice(filterfalse(is_empty_row, lines), count))

    def comments_above(self, number: int) -> list[Line]:
        comments: list[Line] = []
        next((line for line in self._scan(comments) if line.number >= number), None)
        return comments

    def _scan(self, comments: list[Line]) -> Iterator[Line]:
        """A line break inside quotes does not end a line."""
        numbered, is_first = numbered_lines(self.text or b""), True
        for number, text in numbered:
            if number <= (self.source.options.skip_rows or 0) or _FENCE.fullmatch(text):
                continue
            if text.lstrip().startswith("#"):
                comments.append(Line(number, text))
                continue
            parts = [text]
            is_open = '"' in text and text.count('"') % 2 == 1 and _OPENING_QUOTE.search(text) is not None
            while is_open:
                following = next(numbered, None)
                if following is None:
                    raise InputError(self.source, "a quote is never closed. Close it or remove it.", number)
                parts.append(following[1])
                is_open = following[1].count('"') % 2 == 0
            if text.strip() or "\t" in text:  # Tabs alone may be a row of empty cells.
                if not (is_first and _EXCEL_HINT.fullmatch(text)):
                    yield Line(number, "\n".join(parts))
                is_first = False


def _unify_endings(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
