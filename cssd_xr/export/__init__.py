"""A result as tables, maps and GeoTIFF files. It knows neither jobs nor the command line."""

from .maps import write_maps
from .tables import write_jumps, write_segments

__all__ = ["write_jumps", "write_maps", "write_segments"]
