"""Read CSV, TSV and Parquet tables, wide or long, as people really save them."""

from cssd_xr.readers.tables.events import read_events
from cssd_xr.readers.tables.files import is_table
from cssd_xr.readers.tables.reader import read_table

__all__ = ["is_table", "read_events", "read_table"]
