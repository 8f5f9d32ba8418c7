"""What version 0.7.0 added to the interface and the stores: pools, ragged tables and monitors."""

from unittest import mock

import interface
import numpy as np
import pandas as pd
import xarray as xr
from old_stores import command
from records import HERE, plain

import cssd_xr as cx

FOLDER = "0.7.0"
PARTS = {name: interface.PARTS[name] for name in ("names", "signatures", "commands")}

NDVI = cx.datasets.cube(3, 3, 120).ndvi
HISTORY, LATER = NDVI.isel(time=slice(36)), NDVI.isel(time=slice(36, None))
WATCH = {"period": "365.25D", "direction": "down", "min_change": 0.2, "pool": True}
OPTIONS = "--dim time --period 365.25D --direction down --min-change 0.2 --block-size 9"

RESULTS, STATES = ("pooled", "ragged"), ("state", "monitor")


def path(name):
    return HERE / FOLDER / (f"{name}.nc" if name == "state" else f"{name}.zarr")


def write_stores():
    """Their input is in memory, so that no store names a local path."""
    job = {"dim": "time", "jump_slots": 2, "block_size": 9}
    cx.run(NDVI, path("pooled"), pool=True, period="365.25D", **job)

    lengths = [120, *[3] * 8]
    time = np.concatenate([np.arange(n) for n in lengths])
    table = pd.DataFrame({"id": np.arange(9).repeat(lengths), "time": time})
    table.assign(v=np.sin(time**2) + 9 * (time > 70)).to_csv("memory://long.csv", index=False)
    with (
        mock.patch("cssd_xr.readers.tables.stacking._LAZY_BYTES", 0),
        mock.patch("cssd_xr.batch.execution.ragged.CHUNK_VALUES", 150),
    ):
        cx.run("memory://long.csv", path("ragged"), series="id", **job | {"block_size": 3})

    HISTORY.cssd.monitor("time", **WATCH).to_netcdf(path("state"))
    monitor(HISTORY, path("monitor"))


def monitor(samples, store):
    samples.to_zarr("memory://scenes.zarr", mode="w", zarr_format=2)
    command("monitor", "memory://scenes.zarr", store, *OPTIONS.split())


def contents(name):
    """Every public variable. Of those along the samples, every ninth."""
    stored = xr.load_dataset(path(name), engine="netcdf4" if name == "state" else "zarr")
    stored = stored.isel(
        dict.fromkeys(["time", "sample"], slice(1, None, 9)), missing_dims="ignore"
    )
    return plain({key: stored[key].values for key in sorted(stored) if key != "filter_state"})
