"""Read text tables, workbooks and Parquet files, in any layout, as people really save them."""

from .events import dates_of, read_events, read_site_list, read_windows
from .opening import is_table
from .reader import open_tables, read_table
from .sites import UNIX, from_unix, likely_format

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
