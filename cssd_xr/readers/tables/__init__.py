"""Read text tables, workbooks and Parquet files, in any layout, as people really save them."""

from cssd_xr.readers.tables.events import dates_of, read_events, read_site_list, read_windows
from cssd_xr.readers.tables.files import is_table
from cssd_xr.readers.tables.reader import open_tables, read_table
from cssd_xr.readers.tables.sites import likely_format
from cssd_xr.readers.tables.times import UNIX, from_unix

__all__ = [
    "UNIX",
    "dates_of",
    "from_unix",
    "is_table",
    "likely_format",
    "open_tables",
    "read_events",
    "read_site_list",
    "read_table",
    "read_windows",
]
