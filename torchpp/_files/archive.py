"""The zip archive inside .npz, .pt and .xlsx files, and gzip around any file."""

import gzip
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

from torchpp._files.errors import InputError
from torchpp._files.limits import MOST_GUNZIPPED_BYTES, MOST_UNPACKED_BYTES
from torchpp._files.source import Source


@contextmanager
def open_archive(source: Source, kind: str) -> Iterator[ZipFile]:
    """Whatever a library raises inside the block is reported as damage: they raise a dozen kinds."""
    with source.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with ZipFile(file) as archive:
                _check_size(source, archive)
                yield archive
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(source, f"this is not {kind}, or it is damaged. Save it again.") from error


def _check_size(source: Source, archive: ZipFile) -> None:
    members = archive.infolist()
    # Deflate expands at most about a thousand times; other methods have no such bound.
    if any(member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for member in members):
        raise InputError(source, "the archive is damaged, or not compressed with deflate. Save it again.")
    size = sum(member.file_size for member in members)
    if size > MOST_UNPACKED_BYTES:
        raise InputError(source, f"it unpacks to {size:,} bytes, over the limit of {MOST_UNPACKED_BYTES:,}.")


def gunzipped(source: Source) -> Source:
    """The source itself, if it is not gzipped."""
    with source.open() as file:
        if file.read(2) != b"\x1f\x8b":
            return source
        file.seek(0)
        blocks, size = [], 0
        try:
            with gzip.GzipFile(fileobj=file) as packed:
                while block := packed.read(2**24):
                    blocks.append(block)
                    if (size := size + len(block)) > MOST_GUNZIPPED_BYTES:
                        problem = f"it unpacks to over {MOST_GUNZIPPED_BYTES:,} bytes. Unpack it first."
                        raise InputError(source, problem)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(source, "the gzip file is damaged or cut short. Get it again.") from error
    return replace(source, content=b"".join(blocks))
