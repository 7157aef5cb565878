"""Records in Parquet. Only the columns that are needed are read."""

from importlib import import_module
from importlib.util import find_spec

from torchpp._files.errors import InputError
from torchpp._files.limits import MOST_RECORDS
from torchpp._files.records.arrow import from_arrow
from torchpp._files.records.columns import Records
from torchpp._files.records.roles import find_roles
from torchpp._files.records.tally import tally
from torchpp._files.source import Source
from torchpp._files.table import FileTable


def read_parquet(source: Source) -> FileTable:
    if find_spec("pyarrow") is None:
        raise InputError(source, "reading Parquet needs pyarrow. Install it with: pip install pyarrow")
    arrow, parquet = import_module("pyarrow"), import_module("pyarrow.parquet")
    with source.open() as file:
        try:
            stored = parquet.ParquetFile(file)
            if (count := stored.metadata.num_rows) > MOST_RECORDS:
                raise InputError(source, f"{count:,} records are over the limit of {MOST_RECORDS:,}.")
            schema = stored.schema_arrow
            roles = find_roles(source, schema.names)
            names = [schema.names[i] for i in roles.places]
            for name in names:
                if arrow.types.is_nested(kind := schema.field(name).type):
                    raise InputError(source, f"it holds {kind}, not names or numbers.", column=name)
            table = parquet.ParquetFile(file, read_dictionary=names).read(names, use_threads=False)
            columns = [
                from_arrow(name, table[name], i in roles.numeric)
                for i, name in zip(roles.places, names, strict=True)
            ]
        except (InputError, MemoryError):
            raise
        except (arrow.ArrowException, OSError, ValueError, KeyError, OverflowError) as error:
            raise InputError(
                source, "this is not a Parquet file, or it is damaged. Save it again."
            ) from error
    return tally(Records(source, columns, lambda row: f"row {row}"), roles)
