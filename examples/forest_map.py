"""From a stack of images to a map of forest loss, and to the rate at which the forest regrows.

    python forest_map.py [--small]

It makes up its own input. This needs the extra geo.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr

import cssd_xr as cx
from cssd_xr.plotting import plot_result


def write_forest(side):
    """Two clearings that grow back, in noisy images of which a third are cloudy."""
    rng, time = np.random.default_rng(0), pd.date_range("2012", "2022", freq="16D")
    cleared = np.full((side, side, 1), np.inf)
    cleared[side // 8 : side // 3, side // 2 : -2], cleared[-side // 3 : -1, 2 : side // 4] = 4, 7.5
    years = np.arange(len(time)) * 16 / 365.25
    loss = np.where(years >= cleared, 0.4 - 0.03 * (years - cleared).clip(0), 0)
    ndvi = 0.7 + 0.1 * np.sin(2 * np.pi * years) - loss + 0.03 * rng.normal(size=loss.shape)
    ndvi[rng.random(ndvi.shape) < 1 / 3] = np.nan
    grid = {"y": -30.0 * np.arange(side), "x": 30.0 * np.arange(side), "time": time}
    xr.DataArray(ndvi, grid, name="ndvi", attrs={"crs": "EPSG:32617"}).to_netcdf("ndvi.nc")
    return np.isfinite(cleared[..., 0])


def main(small=False):
    cleared = write_forest(16 if small else 64)

    result = cx.run("ndvi.nc", "ndvi.zarr", dim="time", pool=True, period="365.25D")
    loss = {"direction": "down", "min_change": 0.2, "min_patch": 6}
    result.cssd.to_geotiff("loss.tif", **loss)
    plot_result(result, **loss).savefig("loss.png")

    regrowth = 365.25 * result.cssd.segment_table().query("segment == 1").slope.median()
    print(f"{len(result.cssd.jump_table(**loss))} pixels lost; NDVI regrows {regrowth:.2f} a year")
    return cleared


if __name__ == "__main__":
    main(small="--small" in sys.argv)
