"""From bytes to numbered lines."""

import codecs
import re
from typing import NamedTuple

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


def read_lines(source: Source) -> tuple[list[Line], list[Line]]:
    """The lines with content, and the comments. A line break inside quotes does not end a line."""
    lines: list[Line] = []
    comments: list[Line] = []
    # str.splitlines would also break at form feeds and the like, which a label may hold.
    numbered = enumerate(read_text(source).split("\n"), start=1)
    for number, text in numbered:
        if number <= (source.options.skip_rows or 0) or _FENCE.fullmatch(text):
            continue
        if text.lstrip().startswith("#"):
            comments.append(Line(number, text))
            continue
        parts = [text]
        is_open = '"' in text and text.count('"') % 2 == 1 and _OPENING_QUOTE.search(text) is not None
        while is_open:
            following = next(numbered, None)
            if following is None:
                raise InputError(source, "a quote is never closed. Close it or remove it.", number)
            parts.append(following[1])
            is_open = following[1].count('"') % 2 == 0
        if text.strip() or "\t" in text:  # Tabs alone may be a row of empty cells.
            lines.append(Line(number, "\n".join(parts)))
    return lines, comments


def _unify_endings(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
