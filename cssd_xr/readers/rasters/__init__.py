"""Read GeoTIFF scenes and stacks, and other rasters that GDAL knows."""

from .files import require_geo
from .reader import open_rasters

__all__ = ["open_rasters", "require_geo"]
