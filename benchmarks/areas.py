"""How the time and the memory of `areas` and `patches` grow with the pixels.

Usage: python benchmarks/areas.py
"""

import subprocess
import sys
import tempfile
import time
import warnings

import dask.array
import numpy as np
import rioxarray  # noqa: F401 - the accessor
import xarray as xr
from harness import begin, duration, table, times, verdict
from scipy.ndimage import gaussian_filter

import cssd_xr as cx  # noqa: F401 - for the accessors

TILE, TILES = 500, [(2, 2), (5, 8), (20, 20)]
COMMANDS = {"areas": "-o a.csv", "patches": "--min-patch 6 -o a.gpkg"}
KEPT = [f"jump_{name}" for name in ("location", "earliest", "latest", "change", "kind")]


def landscape():
    """The fit of one tile, of which clearings take 5 % in each of two years."""
    fields = gaussian_filter(
        np.random.default_rng(0).normal(size=(2, TILE, TILE)), (0, 4, 4), mode="wrap"
    )
    cleared = fields > np.quantile(fields, 0.95)
    ndvi = -0.4 * np.einsum("kyx,kt->yxt", cleared, np.arange(24) >= np.c_[[6, 18]])
    dates = xr.date_range("2020", periods=24, freq="MS")
    cube = xr.DataArray(ndvi, {"time": dates}, ["y", "x", "time"])
    return cube.cssd.fit("time", model="constant", penalty=25, delta=0.03, jump_slots=2)


def write(tile, down, across, store):
    arrays = {
        name: (
            each.dims,
            dask.array.tile(each.chunk().data, (down, across, 1)[: each.ndim]),
            each.attrs,
        )
        for name, each in tile[["n_jumps", "status", *KEPT]].items()
    }
    coords = {"y": 5e6 - 30 * np.arange(down * TILE), "x": 3e5 + 30 * np.arange(across * TILE)}
    result = xr.Dataset(arrays, coords | {"time": tile.time}, tile.attrs).rio.write_crs(32633)
    with warnings.catch_warnings(action="ignore"):
        result.to_zarr(store, mode="w")


def measure(words, folder):
    """The seconds, and the peak memory in MB."""
    started = time.perf_counter()
    line = f"from cssd_xr.cli import main; main({words!r}, standalone_mode=False)"
    line += "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    peak = subprocess.check_output([sys.executable, "-c", line], cwd=folder)
    return time.perf_counter() - started, int(peak) / 1e3


def rows():
    tile, before = landscape(), {}
    with tempfile.TemporaryDirectory() as folder:
        for down, across in TILES:
            write(tile, down, across, f"{folder}/a.zarr")
            for name, flags in COMMANDS.items():
                seconds, peak = measure(f"{name} a.zarr --direction down {flags}".split(), folder)
                growth = seconds / before[name] if name in before else None
                before[name], pixels = seconds, f"{down * across * TILE**2:.0e}"
                grown = (times(growth), verdict(growth, most=12)) if growth else ("", "")
                yield f"`{name}`", pixels, duration(seconds), f"{peak:.0f} MB", *grown


if __name__ == "__main__":
    begin("geopandas")
    table(
        "Hectares and polygons", ["Command", "Pixels", "Time", "Memory", "Growth", "Target"], rows()
    )
