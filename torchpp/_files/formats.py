"""Tell a file's format from its first bytes, or failing that from its name."""

import re
from collections.abc import Callable, Collection
from pathlib import PurePath
from typing import NamedTuple

from torchpp._files.archive import open_archive
from torchpp._files.delimited import read_delimited
from torchpp._files.errors import InputError
from torchpp._files.gambit import read_efg, read_nfg
from torchpp._files.mtx import read_mtx
from torchpp._files.npy import read_npy_table
from torchpp._files.npz import read_npz
from torchpp._files.options import flag
from torchpp._files.preflib import KINDS, opens_with_ballots, read_preflib
from torchpp._files.pt import read_pt
from torchpp._files.records.json import read_json
from torchpp._files.records.parquet import read_parquet
from torchpp._files.source import Source
from torchpp._files.table import FileTable
from torchpp._files.xlsx import read_xlsx
from torchpp._problems.trees.form import SequenceForm

Contents = FileTable | SequenceForm


class Format(NamedTuple):
    name: str
    read: Callable[[Source], Contents]
    options: Collection[str]
    states_aims: bool = False


RECORD_OPTIONS = ("missing", "pairs", "scores", "weights")
_SHEET_OPTIONS = ("labels", "decimal", "skip_rows", *RECORD_OPTIONS)
_JSON = Format("a JSON file", read_json, (*RECORD_OPTIONS, "encoding", "key"))
_BALLOTS = Format("a file of ballots", read_preflib, ("encoding",), states_aims=True)
_TEXT = Format("a table in text", read_delimited, (*_SHEET_OPTIONS, "encoding"))
_FORMATS = {
    ".xlsx": Format("an .xlsx workbook", read_xlsx, (*_SHEET_OPTIONS, "key")),
    ".npy": Format("a .npy file", read_npy_table, ("missing",)),
    ".npz": Format("a .npz file", read_npz, ("missing", "key")),
    ".pt": Format("a .pt file", read_pt, ("missing", "key")),
    ".mtx": Format("a .mtx file", read_mtx, ("missing", "encoding")),
    ".nfg": Format("a Gambit .nfg file", read_nfg, ("encoding",), states_aims=True),
    ".efg": Format("a Gambit .efg file", read_efg, ("encoding",), states_aims=True),
    ".parquet": Format("a Parquet file", read_parquet, RECORD_OPTIONS),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), _JSON),
    **{f".{kind}": _BALLOTS for kind in KINDS},
}
_OPENINGS = {
    ".mtx": rb"%%matrixmarket",
    ".nfg": rb'nfg\s+1\s+[rd]\s*"',
    ".efg": rb'efg\s+2\s+[rd]\s*"',
    # The labels of a table's rows may be JSON too.
    ".json": rb'(?:```\w*\s+)?(?![^\n]*\}[,;\t ][^\n}]*\d\r?\n)(?:\[\s*)?\{\s*"[^"\n]*"\s*:',
}
_LEGACY_TORCH = re.compile(rb"\x80.(?:\x95.{8})?\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19", re.DOTALL)
"""Its magic number, pickled."""
_UNREAD = (".xls", ".ods", ".pkl", ".pickle", ".mat", ".h5", ".gz", ".zip")


def find_format(source: Source) -> Format:
    with source.open() as file:
        start = file.read(4096)
    if start.startswith(b"\x93NUMPY"):
        return _FORMATS[".npy"]
    if re.match(rb"PAR1[\x15\x19]", start):
        return _FORMATS[".parquet"]
    if _LEGACY_TORCH.match(start):
        problem = "this is the legacy format of torch.save, from before PyTorch 1.6, which is not read."
        raise InputError(source, f"{problem} Load it with torch.load, and save it again.")
    # What gzip.open returns keeps the name of the packed file.
    suffix = (
        ".gz" if start.startswith(b"\x1f\x8b") else PurePath(source.name.lower().removesuffix(".gz")).suffix
    )
    if start.startswith(b"PK\x03\x04"):
        suffix = _archive_kind(source) or (suffix if suffix in _FORMATS else ".zip")
    # Without its zeros and byte-order mark, the start of UTF-16 reads as ASCII.
    words = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
    suffix = next((kind for kind, opening in _OPENINGS.items() if re.match(opening, words)), suffix)
    if opens_with_ballots(words):
        return _BALLOTS
    if suffix in _UNREAD:
        advice = "Unpack it." if suffix in (".gz", ".zip") else "Save it as .csv, .xlsx, .npy or .pt."
        raise InputError(
            source, f"{suffix} files{' within .gz files' * (suffix == '.gz')} are not read. {advice}"
        )
    return _FORMATS.get(suffix, _TEXT)


def check_options(source: Source, name: str, allowed: Collection[str]) -> None:
    for option in source.options.given:
        if option not in allowed:
            raise InputError(source, f"{flag(option)} does not apply to {name}. Remove it.")
        if option == "labels" and source.options.asks_for_records:
            raise InputError(source, f"{flag(option)} does not apply to match records. Remove it.")


def _archive_kind(source: Source) -> str | None:
    with open_archive(source, "an .xlsx, .npz or .pt file") as archive:
        names = archive.namelist()
    marks = {".xlsx": "xl/workbook.xml", ".pt": "/data.pkl", ".npz": ".npy"}
    return next((kind for kind, mark in marks.items() if any(name.endswith(mark) for name in names)), None)
