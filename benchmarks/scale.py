"""What grows with the size of a job: regrouping, joining, tables, listing, plotting and scheduling.

python benchmarks/scale.py [PART ...]
"""

import itertools
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from harness import begin, duration, in_new_process, race, seconds, table, times, verdict

import cssd_xr as cx
from cssd_xr.cube.call import read_call
from cssd_xr.cube.fitting import Fitting
from cssd_xr.cube.layout import OF_FIT
from cssd_xr.io.guard import InputGuard
from cssd_xr.io.locations import Location
from cssd_xr.jobs import counts, tasks
from cssd_xr.jobs.blocks import BLOCK_VALUES, Blocks, Slicer
from cssd_xr.jobs.driver import ResultWork
from cssd_xr.jobs.executors import Cluster, run_tasks
from cssd_xr.jobs.problem import define_problem, open_input
from cssd_xr.jobs.progress import Progress
from cssd_xr.jobs.store import Store

N, CORES = 250, 2
BLOCK = BLOCK_VALUES["fit"] // N
JOB = {"dim": "t", "bandwidth": 10, "penalty": 25, "delta": 1}
WARM = (
    "import time, cssd_xr as cx; from cssd_xr.cli import main; from unittest import mock\n"
    f"cx.run(cx.datasets.cube(24, 24).ndvi.rename(time='t'), 'memory://warm', **{JOB})\n"
)


def alone(code):
    """Seconds and peak bytes in a new process, and any numbers that the code prints before."""
    timed = f"start = time.perf_counter()\n{code}\nprint(time.perf_counter() - start, peak())"
    return in_new_process(WARM + timed)


def tenfold(name, small, large):
    (before, low), (after, high) = small[-2:], large[-2:]
    spans = *map(duration, (before, after)), times(after / before), verdict(after / before, most=12)
    peaks = f"{low / 1e6:,.0f} MB", f"{high / 1e6:,.0f} MB", times(high / low)
    return name, *spans, *peaks, verdict(high / low, most=1.3)


def write_noise(path, shape, chunks):
    noise = dask.array.random.default_rng(0).standard_normal(shape, dtype="f4", chunks=chunks)
    data = xr.Dataset({"v": (("t", "y", "x"), noise)})
    data.to_zarr(path, mode="w", consolidated=False, encoding={"v": {"compressors": None}})
    return str(path)


def regrouped(folder, shape):
    """The blocks are read but not fitted, so that the fits do not hide the cost."""
    source = write_noise(folder / "images.zarr", shape, (1, *shape[1:]))
    os.sync()  # or the job would compete with the writing of its input
    return alone(
        "from cssd_xr.jobs.staging import Slabs\n"
        "files, write = [], Slabs.write\n"
        "Slabs.write = lambda *given: files.append(write(*given))\n"
        "def only_read(data, region, work, outcome): work.load(data)\n"
        "with mock.patch('cssd_xr.jobs.driver.apply_to_block', only_read):\n"
        f"    cx.run({source!r}, {str(folder / f'{shape}.zarr')!r}, **{JOB})\n"
        "print(len(files))"
    )


def copied(folder):
    """What the disk alone makes of the input that was regrouped last."""
    run = alone(f"import shutil; shutil.copytree('{folder}/images.zarr', '{folder}/copy')")
    shutil.rmtree(folder / "copy")
    return run


def regrouping(folder):
    small, copy = regrouped(folder, (200, 700, 700)), copied(folder)
    for more, shape in ("pixels", (200, 7000, 700)), ("images", (2000, 700, 700)):
        large = regrouped(folder, shape)
        files = f"{small[0]:.0f} and {large[0]:.0f} scratch files"
        yield tenfold(
            f"Regrouping 200 images of 700 × 700, then more {more}: {files}", small, large
        )
    yield tenfold("A plain copy of the 200 and 2000 images", copy, copied(folder))


def joining(folder):
    lat, lon = np.meshgrid(np.linspace(40, 50, 200), np.linspace(0, 9, 200))
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    for k, day in enumerate(pd.date_range("2000-01-01", periods=2000)):
        image = xr.Dataset({"v": (("t", "y", "x"), np.ones((1, 200, 200), "f4"))}, coords)
        image.assign_coords(t=[day]).to_netcdf(folder / f"day{k % 10}-{k}.nc")
    runs = [
        alone(
            "with mock.patch('cssd_xr.jobs.driver.Driver.run'):\n"
            f"    cx.run({str(folder / pattern)!r}, 'memory://result', **{JOB})"
        )
        for pattern in ("day0-*.nc", "day*.nc")
    ]
    yield tenfold("Until work begins on 200 and 2000 files with 2-D latitudes", *runs)


def unequal_table(folder):
    runs = []
    for long, short in (9000, 2000), (90_000, 20_000):
        ids = np.r_[np.zeros(long, int), np.arange(1, short + 1).repeat(2)]
        t = np.r_[np.arange(long), np.tile([0, 1], short)]
        values = np.random.default_rng(0).normal(size=len(t))
        pd.DataFrame({"id": ids, "t": t, "v": values}).to_csv(folder / "table.csv", index=False)
        paths = str(folder / "table.csv"), str(folder / f"{long}.zarr")
        runs.append(alone(f"cx.run(*{paths}, series='id', **{JOB})"))
    yield tenfold("A table with a series of 9000 rows and 2000 series of two", *runs)


def dask_source(folder):
    runs = [
        alone(
            "import dask.array, xarray\n"
            f"noise = dask.array.random.default_rng(0).normal(size=({n}, 50), chunks=(10, 50))\n"
            "source = xarray.DataArray(noise, dims=['s', 't']) + 1\n"
            f"cx.run(source, {str(folder / f'{n}.zarr')!r}, block_size=10, keep='status', **{JOB})"
        )
        for n in (2000, 20_000)
    ]
    yield tenfold("A Dask source of 200 and 2000 blocks", *runs)


def write_result(folder, rows):
    """The store of a real job on 1000 series per row, with its first block copied to all."""
    noise = np.random.default_rng(0).normal(size=(4, 1000, 30))
    noise[:, ::10, 15:] += 9
    source = xr.DataArray(dask.array.tile(dask.array.from_array(noise), (rows // 4, 1, 1)))
    source, store = source.rename(dim_0="y", dim_1="x", dim_2="t"), folder / f"{rows}.zarr"
    with mock.patch("cssd_xr.jobs.store.Store.unfinished", return_value=np.arange(1)):
        cx.run(source, store, keep="jumps", block_size=4000, **JOB)
    for name, _ in zarr.open_group(store, mode="r").arrays():
        for row in range(1, rows // 4 if (store / name / "c/0").is_dir() else 0):
            shutil.copytree(store / name / "c/0", store / name / f"c/{row}")
    return str(store)


def commands(folder):
    stores = [write_result(folder, rows) for rows in (500, 5000)]
    patches = "maps --min-patch 6", "tif"
    for command, suffix in ("jumps", "csv"), ("maps", "tif"), patches, ("plot", "png"):
        lines = ([*command.split(), store, "-o", str(folder / f"out.{suffix}")] for store in stores)
        runs = [alone(f"main({line}, standalone_mode=False)") for line in lines]
        yield tenfold(f"`{command}` on 0.5 and 5 million series", *runs)


def idle(*_):
    pass


def scheduling(folder, n_blocks=238_000, cores=4000):
    """The tasks of a job of 10⁹ series, grouped for 4000 cores, but without their work."""
    small = write_noise(folder / "input.zarr", (N, 40, BLOCK), (N, 1, BLOCK))
    job = min(race(lambda: cx.run(small, folder / "out.zarr", overwrite=True, threads=1, **JOB)))
    per_block = job / 40

    array = zarr.open_array(f"{small}/v", mode="r+")
    array.resize((N, n_blocks, BLOCK))
    problem, data = define_problem(*open_input([Location.of(small)], JOB)[:1], JOB)
    root = Location.of(folder / "out.zarr")
    guard = InputGuard([Location.of(small)], data, root)
    call = read_call("fit", problem.array(problem.lazily(data))[0], problem.dim, problem.keywords)
    fitting, kept = Fitting(call.method, 16), {name: name for name in OF_FIT}
    work = ResultWork(problem, call.request, fitting, Store(root, root), guard.loader, kept, None)
    blocks = Blocks({"y": n_blocks, "x": BLOCK}, {"y": 1, "x": BLOCK})
    steps = tasks.BlockWork(np.arange(n_blocks), idle, tasks.always(work, None))
    grouped = tasks.as_tasks(
        blocks, [steps], n_blocks, Slicer(guard.guarded()), mock.Mock(threads=cores), root
    )
    sizes = []
    emptied = (task._replace(function=idle) for task in grouped if not sizes.append(task.size))
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=1, threads_per_worker=4, host="127.0.0.1", **loopback)
    with cluster, Client(cluster) as client:
        client.run(idle, work)  # so that the worker's imports are not timed
        executor = Cluster(client)
        executor.threads, executor.poll = cores, idle  # as many are submitted at once as for those
        before = time.process_time()
        run_tasks(executor, emptied, Progress("", "", 0, n_blocks, shown=False))
        scheduled = time.process_time() - before

    starts = np.cumsum([0, *sizes]) // BLOCK
    for first, stop in itertools.pairwise(starts):
        counts.save_counts(root / "counts", [blocks[k] for k in range(first, stop)], {"ok": 1})
    closing = seconds(lambda: counts.final_counts(root / "counts", blocks, xr.Dataset()))
    busy = n_blocks * per_block / scheduled
    costs = map(duration, (scheduled / len(sizes), scheduled, per_block, closing))
    table(
        f"{n_blocks:,} blocks of the default size, grouped for {cores} cores",
        [
            "Tasks",
            "Scheduling a task",
            "In all",
            "A block",
            "Closing count",
            "Busy cores",
            "Target",
        ],
        [[f"{len(sizes):,}", *costs, f"{busy:,.0f}", verdict(busy, cores, form="{:.0f}".format)]],
    )


def growth(parts):
    for part in parts:
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))


def main(*names):
    begin("xarray", "zarr", "dask", one_core=False)
    cx.fit(None, np.arange(9.0), bandwidth=2, penalty=9)
    parts = [regrouping, joining, unequal_table, dask_source, commands]
    if parts := [part for part in parts if part.__name__ in names or not names]:
        header = [
            "Work",
            "Time",
            "Tenfold",
            "Ratio",
            "Target",
            "Memory",
            "Tenfold",
            "Ratio",
            "Target",
        ]
        table("At ten times the size", header, growth(parts))
    if "scheduling" in names or not names:
        with tempfile.TemporaryDirectory() as folder:
            scheduling(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
