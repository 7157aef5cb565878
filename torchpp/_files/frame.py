"""A pandas DataFrame, read through its own methods so that pandas is no dependency."""

import math
import sys
from numbers import Number
from typing import Any

import numpy as np

from torchpp._files.arrays import fill_missing
from torchpp._files.cells import is_name, to_number
from torchpp._files.display import quoted
from torchpp._files.errors import InputError
from torchpp._files.limits import check_shape
from torchpp._files.records.columns import Column, Records
from torchpp._files.records.roles import find_roles, table_or_records
from torchpp._files.records.tally import tally
from torchpp._files.source import Source
from torchpp._files.table import Array, FileTable, Labels


def is_frame(thing: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(thing, pandas.DataFrame)


def read_frame(source: Source, frame: Any) -> FileTable:
    header = [str(name) for name in frame.columns]
    first_row = [
        str(cell) if isinstance(cell, str) else "" for cell in frame.iloc[:1].to_numpy(object).ravel()
    ]
    return table_or_records(
        source,
        header,
        first_row,
        lambda: _read_payoffs(source, frame),
        lambda: _read_records(source, frame, header),
    )


def _read_records(source: Source, frame: Any, header: list[str]) -> FileTable:
    roles, columns = find_roles(source, header), []
    for i in roles.places:
        cells = frame.iloc[:, i]
        is_numeric = i in roles.numeric and cells.dtype.kind in "iuf"
        if is_numeric and (
            column := Column.of_numbers(header[i], cells.to_numpy(np.float64, na_value=math.nan))
        ):
            columns.append(column)
            continue
        try:
            codes, values = cells.factorize()
        except TypeError:
            raise InputError(
                source, "it holds lists or the like, not names or numbers.", column=header[i]
            ) from None
        # A hole's code is −1.
        columns.append(Column(header[i], [*map(str, values), ""], codes))
    return tally(Records(source, columns, lambda row: f"row {row}"), roles)


def _read_payoffs(source: Source, frame: Any) -> FileTable:
    check_shape(source, frame.shape)
    row_labels = _labels(frame.index)
    # Filtering or sorting leaves pandas' numbering with gaps, or out of order.
    if (
        (row_labels is None or frame.index.dtype.kind == "i")
        and frame.shape[1] > 1
        and _holds_labels(frame.iloc[:, 0])
    ):
        source.notes.append(f"Took the row labels from the column {quoted(str(frame.columns[0]))}.")
        row_labels, frame = tuple(map(str, frame.iloc[:, 0])), frame.iloc[:, 1:]
    return FileTable(
        fill_missing(source, _payoffs(source, frame, row_labels)), row_labels, _labels(frame.columns)
    )


def _labels(index: Any) -> Labels:
    """None for the numbering that pandas gives a table without labels."""
    return None if list(index) == list(range(len(index))) else tuple(map(str, index))


def _holds_labels(column: Any) -> bool:
    """What read_csv leaves without index_col=0."""
    return column.name == "Unnamed: 0" or all(isinstance(cell, str) and is_name(cell) for cell in column)


def _payoffs(source: Source, frame: Any, row_labels: Labels) -> Array:
    may_be_missing = source.options.missing is not None
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        payoffs = np.array(frame.to_numpy(dtype=np.float64, na_value=math.nan), order="C")
        if not (np.isinf(payoffs) if may_be_missing else ~np.isfinite(payoffs)).any():
            return payoffs
    payoffs, holes = np.empty(frame.shape), frame.isna().to_numpy()
    for (i, j), cell in np.ndenumerate(frame.to_numpy(dtype=object)):
        text = "" if holes[i, j] else str(cell + 0 if isinstance(cell, Number) else cell)  # type: ignore[operator]
        try:
            payoffs[i, j] = to_number(text.strip(), may_be_missing=may_be_missing)
        except ValueError as error:
            row = quoted(row_labels[i]) if row_labels else i
            advice = " Or pass --missing VALUE." if holes[i, j] else ""
            raise InputError(
                f"{source}, row {row}", f"{error}{advice}", column=str(frame.columns[j])
            ) from None
    return payoffs
