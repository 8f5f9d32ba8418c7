"""The monitors behind the states in 0.7.0/states, and what a user gets out of one.

Each was saved in mid-course: one pixel has a confirmed alert, three have a provisional one, one
still waits for its history, and one changes later.
"""

import csv
import io

import xarray as xr
from added_in_070 import FOLDER, monitor
from old_stores import command
from records import HERE, columns, plain
from samples import DAYS, N, noise, scenes, wave

HISTORY, SAVED = 45, 61
PUBLIC = (
    "alert",
    "alert_location",
    "alert_confirmed",
    "alert_change",
    "n_alerts",
    "status",
    "n_valid",
    "monitored_until",
)

_LEVEL = scenes()
_LEVEL[1, 3, :58] = float("nan")
_LEVEL[2, 1, 48:] += 2
_BANDS = xr.concat([_LEVEL, 0.25 * noise("band", 4, 5, N) - _LEVEL], "band")

MONITORS = {
    "plain": (_LEVEL + DAYS / 200, {}),
    "seasonal": (_LEVEL + 2 * wave(DAYS / 365.25), {"period": "365.25D", "min_change": 1}),
    "vector": (_BANDS.assign_coords(band=[3, 4]), {"vector_dim": "band", "model": "constant"}),
    "pooled": (_LEVEL + 2 * noise("haze", N), {"pool": True}),
}


def path(name, suffix):
    return HERE / FOLDER / "states" / f"{name}.{suffix}"


def samples(name, start, stop):
    return MONITORS[name][0].isel(time=slice(start, stop))


def run(name, store, stop):
    """The command, on all the samples that have arrived."""
    flags = [f"--{key.replace('_', '-')} {value}" for key, value in MONITORS[name][1].items()]
    monitor(samples(name, 0, stop), store, " ".join(["--dim time", *flags]).replace("True", "all"))


def contents(state):
    state = state.compute()
    variables = plain({name: state[name].values for name in PUBLIC})
    return {"variables": variables, "alerts": columns(state.cssd.alert_table())}


def stored(store):
    """The state in a store of the command, and its log of alerts."""
    header, *rows = csv.reader(io.StringIO(command("jumps", store)))
    log = {
        key: plain([float(cell) for cell in cells]) if "change" in key else list(cells)
        for key, cells in zip(header, zip(*rows, strict=True), strict=True)
    }
    return contents(xr.open_zarr(store, chunks=None)) | {"log": log}
