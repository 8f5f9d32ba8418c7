"""Small cubes with one known drop, and the rasters that hold them."""

import numpy as np
import pandas as pd
import rasterio
import xarray as xr

TIME = pd.date_range("2015-01-01", periods=24, freq="16D")
TRANSFORM = rasterio.Affine(30, 0, 4e5, 0, -30, 5e6)
GIVEN = {"bandwidth": "400D", "penalty": 30, "delta": 0.01}


def cube(height=3, width=4, seed=0):
    """Every series drops by 0.15 before step 12."""
    noise = np.random.default_rng(seed).normal(0, 0.005, (len(TIME), height, width))
    values = (0.7 - 0.15 * (np.arange(len(TIME)) >= 12)[:, None, None] + noise).round(4)
    y, x = 5e6 - 15 - 30.0 * np.arange(height), 4e5 + 15 + 30.0 * np.arange(width)
    return xr.DataArray(values, {"time": TIME.as_unit("ns"), "y": y, "x": x}, name="v")


def clouds(like):
    cloudy = np.random.default_rng(1).random(like.shape) < 0.3
    cloudy[11:13] = False
    return like.copy(data=cloudy)


def write_raster(path, bands, descriptions=None, scale=None, offset=None, tags=None, **profile):
    bands = np.asarray(bands)
    bands = bands.reshape(-1, *bands.shape[-2:])
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    profile = {"driver": "GTiff", "crs": "EPSG:32633", "transform": TRANSFORM} | profile
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", dtype=bands.dtype, **shape, **profile) as file:
        file.write(bands)
        file.descriptions = descriptions or [None] * len(bands)
        file.scales, file.offsets = [scale or 1] * len(bands), [offset or 0] * len(bands)
        file.update_tags(**tags or {})


def write_scenes(folder, pattern, values, **keywords):
    """`pattern` is for strftime. {later} in it stands for a day of processing."""
    for day, scene in zip(TIME, np.asarray(values), strict=True):
        name = day.strftime(pattern).format(later=f"{day + pd.Timedelta(days=400):%Y%m%d}")
        write_raster(folder / name, scene, **keywords)


def assert_same(array, expected):
    np.testing.assert_allclose(array.transpose(*expected.dims), expected, rtol=1e-6)
    np.testing.assert_array_equal(array.time, expected.time)
