"""Read the columns of a Parquet file."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cssd_xr.readers.tables.table import Table, name_columns

PARQUET_SIGNATURE = b"PAR1"


def read_parquet(path: str, content: bytes) -> Table:
    """Return the file's columns in their own types, a named pandas index among them."""
    try:
        stored = pq.ParquetFile(pa.BufferReader(content)).read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path}: the Parquet file is damaged; copy or write it again") from error
    # pandas keeps an evenly spaced index in the metadata alone.
    for index in (stored.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] not in (None, *stored.column_names):
            values = np.arange(index["start"], index["stop"], index["step"])
            if len(values) == stored.num_rows:
                stored = stored.append_column(str(index["name"]), pa.array(values))
    names = ["" if name.startswith("__index_level_") else name for name in stored.column_names]
    cells = [_plain(column.combine_chunks()) for column in stored.columns]
    columns = name_columns(path, [name.strip() for name in names], cells)
    return Table(path, columns, np.arange(1, stored.num_rows + 1))


def _plain(column: pa.Array) -> pa.Array:
    """Give categories, decimals and all kinds of strings the form that a text file gives them."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    strings = (pa.string(), pa.large_string(), pa.string_view(), pa.null())
    if column.type in strings or pa.types.is_decimal(column.type):
        return pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
    return column
