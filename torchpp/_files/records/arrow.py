"""Columns that pyarrow has read. It is imported only if it is installed, and wanted."""

from importlib import import_module
from typing import Any

import numpy as np

from torchpp._files.records.columns import Column, spelled


def from_arrow(name: str, cells: Any, as_numbers: bool) -> Column:
    types = import_module("pyarrow").types
    is_numeric = as_numbers and (types.is_integer(cells.type) or types.is_floating(cells.type))
    if is_numeric and (column := Column.of_numbers(name, cells.to_numpy())):
        return column
    coded = cells.dictionary_encode().unify_dictionaries().combine_chunks()
    coded.validate(full=True)
    values = coded.dictionary.to_pylist()
    texts = spelled(value.decode() if isinstance(value, bytes) else value for value in values)
    if coded.null_count:
        texts.append("")
    codes = coded.indices.cast("int32").fill_null(len(texts) - 1).to_numpy()
    # A stored dictionary may have entries that no record uses.
    used = np.bincount(codes, minlength=len(texts)) > 0
    return Column(name, [text if kept else "" for text, kept in zip(texts, used, strict=True)], codes)
