"""Record what version 0.7.0 gives. It runs only with that version's code:

    git worktree add ../released bb39458
    PYTHONPATH=../released python tests/released/generate_070.py

It writes only the files that are absent. Write the pickle of `learn` with the oldest declared
pandas, which cannot load the tables of a newer one.
"""

import contextlib
import pickle
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import added_in_070 as added
import interface
import numpy as np
import old_pickles
import old_states
import old_stores
import pandas as pd
import xarray as xr
from generate import accepted_options, write
from records import HERE, plain
from samples import gappy

import cssd_xr as cx

FOLDER = HERE / added.FOLDER


def write_stores():
    """Their input is in memory, so that no store names a local path."""
    job = {"dim": "time", "jump_slots": 2, "block_size": 9}
    if not (path := added.path("pooled")).exists():
        cx.run(added.NDVI, path, pool=True, period="365.25D", **job)
    if not (path := added.path("ragged")).exists():
        lengths = [120, *[3] * 8]
        time = np.concatenate([np.arange(n) for n in lengths])
        table = pd.DataFrame({"id": np.arange(9).repeat(lengths), "time": time})
        table.assign(v=np.sin(time**2) + 9 * (time > 70)).to_csv("memory://long.csv", index=False)
        with (  # These are the modules of 0.7.0, wherever their code lies now.
            mock.patch("cssd_xr.readers.tables.stacking._LAZY_BYTES", 0),
            mock.patch("cssd_xr.batch.execution.ragged.CHUNK_VALUES", 150),
        ):
            cx.run("memory://long.csv", path, series="id", **job | {"block_size": 3})
    for name, (data, keywords) in added.JOBS.items():
        if not (path := added.path(name)).exists():
            cx.run(data, path, dim="time", jump_slots=2, **keywords)


def write_states():
    if not (path := added.path("state")).exists():
        added.HISTORY.cssd.monitor("time", **added.WATCH).to_netcdf(path)
    if not (path := added.path("monitor")).exists():
        added.monitor(added.HISTORY, path)
    for name, (_, keywords) in old_states.MONITORS.items():
        if not (path := old_states.path(name, "nc")).exists():
            state = old_states.samples(name, 0, old_states.HISTORY).cssd.monitor("time", **keywords)
            news = old_states.samples(name, old_states.HISTORY, old_states.SAVED)
            state.cssd.update(news).to_netcdf(path)
        if not (path := old_states.path(name, "zarr")).exists():
            for stop in old_states.HISTORY, old_states.SAVED:
                old_states.run(name, path, stop)


def write_pickles():
    for name, call in old_pickles.CALLS.items():
        if not (path := old_pickles.path(name)).exists():
            path.write_bytes(pickle.dumps(call(), protocol=4))


def write_config(scratch):
    if not (FOLDER / "learnt.toml").exists():
        with contextlib.chdir(scratch):
            gappy(4).to_netcdf("level.nc")
            added.LABELS.to_csv("labels.csv", index=False)
            given = "--dim time --bandwidth 80D --penalty 15 --direction down --min-change 2"
            words = f"learn level.nc labels.csv {given} --folds 2 --no-pool -o learnt.toml"
            old_stores.command(*words.split())
            shutil.copy("learnt.toml", FOLDER)


def options(scratch):
    with mock.patch.object(interface, "OPTIONS", added.OPTIONS):
        return {method: accepted_options(method, scratch) for method in ("fit", "cv", "path")}


def store(name):
    views = old_stores.contents, old_stores.info
    return {view.__name__: view(f"{added.FOLDER}/{name}") for view in views}


def state(name, scratch):
    saved = xr.load_dataset(old_states.path(name, "nc"))
    updated = saved.cssd.update(old_states.samples(name, old_states.SAVED, None))
    found = {"nc": {"saved": old_states.contents(saved), "updated": old_states.contents(updated)}}
    copy = shutil.copytree(old_states.path(name, "zarr"), scratch / f"{name}.zarr")
    found["zarr"] = {"saved": old_states.stored(copy)}
    old_states.run(name, copy, None)
    found["zarr"]["updated"] = old_states.stored(copy)
    return found


def main(scratch):
    if cx.__version__ != added.FOLDER:
        sys.exit(f"This is cssd-xr {cx.__version__}. {__doc__}")
    for name in "states", "pickles":
        (FOLDER / name).mkdir(parents=True, exist_ok=True)
    write_stores()
    write_states()
    write_pickles()
    write_config(scratch)
    fits, first = added.FITS_WITH_PARAMS.items(), (*added.RESULTS, *added.STATES)
    for file, depth, content in [
        ("interface", 3, lambda: {name: part() for name, part in added.PARTS.items()}),
        ("layouts", 4, lambda: {name: part() for name, part in added.LAYOUTS.items()}),
        ("options", 2, lambda: options(scratch)),
        ("exact_fits", 1, lambda: {name: call() for name, call in added.CASES.items()}),
        ("params", 1, lambda: {name: plain(cx.fit(x, y, **k).params) for name, (x, y, k) in fits}),
        ("old_stores", 2, lambda: {name: added.contents(name) for name in first}),
        ("jobs", 2, lambda: {name: store(name) for name in added.JOBS}),
        ("tables", 2, lambda: {name: added.tables(name) for name in added.ALL_STORES}),
        ("states", 4, lambda: {name: state(name, scratch) for name in old_states.MONITORS}),
        ("pickles", 1, lambda: {name: old_pickles.contents(name) for name in old_pickles.CALLS}),
    ]:
        if not (FOLDER / f"{file}.json").exists():
            write(f"{added.FOLDER}/{file}", content(), depth)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
