"""Read games and anchors, and write files. Only a .pt file makes this package import torch."""

from torchpp._files.archive import gunzipped
from torchpp._files.errors import InputError
from torchpp._files.formats import Contents, check_options, find_format
from torchpp._files.options import Options
from torchpp._files.source import Source
from torchpp._files.table import FileTable

__all__ = ["Contents", "FileTable", "InputError", "Options", "Source", "read_game"]


def read_game(source: Source, row_minimizes: bool = False) -> Contents:
    """The game in `source`. Raises InputError for bad contents, or an option with no effect."""
    source = gunzipped(source)
    kind = find_format(source)
    check_options(source, kind.name, kind.options)
    if row_minimizes and kind.states_aims:
        raise InputError(source, f"--row-minimizes does not apply to {kind.name}: it holds gains. Remove it.")
    return kind.read(source)
