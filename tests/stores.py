"""What the tests of the batch job have in common."""

import os
from pathlib import Path

import xarray as xr

import cssd_xr as cx

GIVEN = {"bandwidth": "200D", "penalty": 25}
FLAGS = ["--dim", "time", "--bandwidth", "200D", "--penalty", "25"]


def ndvi_cube(*shape):
    """With times in nanoseconds, as a store opens: older xarray holds other units unequal."""
    array = cx.datasets.cube(*shape).ndvi
    return array.assign_coords(time=array.time.astype("M8[ns]"))


def loaded(store):
    """By plain xarray, and without Dask, which would make a task of every chunk."""
    return xr.open_zarr(store, chunks=None).compute()


def assert_holds(store, expected):
    """The store, opened by plain xarray, has exactly the values and labels of `expected`."""
    stored = loaded(store)
    assert set(stored) == set(expected)
    xr.testing.assert_equal(stored, expected.compute())
    for name, array in expected.items():
        assert stored[name].attrs == array.attrs


def status_chunks(store):
    """The files that mark finished blocks."""
    folders = os.walk(store / "status" / "c")
    return sorted(Path(top, name) for top, _, names in folders for name in names if name.isdigit())


def _is_chunk(path):
    return path.name.isdigit() and path.is_file()


def written_at(store):
    return {
        path: path.stat().st_mtime_ns for path in (store / "fitted").rglob("*") if _is_chunk(path)
    }
